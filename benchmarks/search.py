"""Whether `--max-drop` keeps its promise: chosen on even test rows, reported on the odd ones."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from common import CUTS, Workload, accuracy, arguments, outputs, table
from speed import tiny_regressor

import kanc
from kanc.data import Dataset, read_data
from kanc.ir.cost import total_cost
from kanc.ir.file import to_bytes

MODELS = (*CUTS, "pykan", "fashion")


def fashion(folder: Path) -> tuple[kanc.Graph, Dataset, Dataset]:
    """Fashion-MNIST (Xiao, Rasul and Vollgraf), and a spline model trained on all its rows."""
    raw = (
        read_data(folder / f"{split}-images-idx3-ubyte.gz", "train", None)
        for split in ("train", "t10k")
    )
    train, test = (Dataset((rows.x / np.float32(127.5)) - 1, rows.y) for rows in raw)
    model = kanc.nn.spline([784, 128, 64, 10])
    # `train` judges nothing, but naming validation rows stops any from being held out.
    return (
        kanc.compile(model, "train:cost=0:epochs=3:lr=0.05", train, val=train.take(slice(9))),
        train,
        test,
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--fashion", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--time", type=float, default=420, help="seconds for each search")
    args = parser.parse_args()
    work = Workload(args)

    def rows() -> Iterator[list[object]]:
        for name in args.only:
            torch.manual_seed(0)
            others = {"pykan": tiny_regressor, "fashion": lambda: fashion(args.fashion)}
            source, train, test = (
                others[name]() if name in others else (work.model(name), work.train, work.test)
            )
            val, unseen = test.take(slice(0, None, 2)), test.take(slice(1, None, 2))
            budget, start = 1.0 if name == "pykan" else 0.5, time.monotonic()
            found = kanc.compile(source, data=train, val=val, max_drop=budget, seconds=args.time)
            seconds, size = time.monotonic() - start, len(to_bytes(found))
            before, after = (outputs(graph, unseen.x) for graph in (source, found))
            change = f"{accuracy(before, unseen):.2f} to {accuracy(after, unseen):.2f}"
            if name == "pykan":
                change = (
                    f"{np.sqrt(np.mean((after - before) ** 2)) / before.std():.2%} of the spread"
                )
            dense = total_cost(source).weight_bytes
            yield [
                name,
                budget,
                change,
                f"{dense:,}",
                f"{size:,}",
                f"{dense / size:.1f}x",
                f"{seconds:.0f}",
                f"`{found.recipe}`",
            ]

    headings = [
        "model",
        "budget",
        "on unseen rows",
        "dense weight bytes",
        "`.kanc` bytes",
        "smaller",
        "seconds",
        "recipe",
    ]
    table("The search", headings, rows())


if __name__ == "__main__":
    main()
