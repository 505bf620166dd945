"""Inference and training speed against peers: one run, in turns, with equal threads."""

import math
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from common import CUTS, EXAMPLES, SCRATCH, THREADS, Workload, accuracy, arguments, table
from peak import peak
from peers import Function, peers, plain

import kanc
from kanc.api.timing import median_times
from kanc.data import Dataset, read_data
from kanc.ir.arrays import Array
from kanc.ir.cost import products

MODELS = ("spline", "gram", "conv", "pykan", "grid50", "training")


def tiny_regressor() -> tuple[kanc.Graph, Dataset, Dataset]:
    """pykan's own first example, exp(sin(pi x) + y^2), trained by pykan."""
    from kan import KAN

    model = KAN([2, 5, 1], grid=8, grid_range=[-2, 2], auto_save=False).speed()
    x = torch.rand(4000, 2) * 2 - 1
    y = (torch.sin(math.pi * x[:, :1]) + x[:, 1:] ** 2).exp()
    splits = {
        "train_input": x[:1000],
        "train_label": y[:1000],
        "test_input": x[:9],
        "test_label": y[:9],
    }
    model.fit(splits, steps=15, update_grid=False, log=100)
    rows = Dataset(x.numpy(), y.numpy())
    return kanc.trace(model, x), rows.take(slice(3000)), rows.take(slice(3000, None))


def products_done(graph: kanc.Graph) -> int:
    """The multiply-adds that C does for one row. On a large float grid, only active terms count."""
    total = 0
    for layer, count in zip(graph.layers.values(), products(graph).values(), strict=True):
        skips = layer.integer is None and layer.basis and layer.terms >= 4 * layer.basis.span > 0
        slots = layer.first_term + layer.basis.span if skips else layer.slots
        total += count // layer.slots * slots
    return total


def compare(
    name: str, source: kanc.Graph, cut: str, train: Dataset, test: Dataset, seconds: float
) -> None:
    regress = name == "pykan"
    small = kanc.compile(source, f"{cut},compact,int{8 if regress else 4}", train)
    integer = kanc.compile(small, "act16" if regress else "act8", train)
    rivals, ours, graphs = peers(source), {}, {}
    for form, graph, kinds in (
        ("exact", source, "pt2 onnx c"),
        ("compact", small, "onnx"),
        ("integer", integer, "onnx c"),
    ):
        for kind in kinds.split():
            path = kanc.export(
                graph, SCRATCH / f"{name}{form}.{kind}".removesuffix(".c"), target=kind
            )
            label = f"kanc {form}, {kind}"
            ours[label], graphs[label] = kanc.runner(path, threads=THREADS), graph
    x = test.x.reshape(-1, *source.input_shape).astype(np.float32)
    batches = (1, 32, 256 if name == "conv" else 1024)
    times = []
    for batch in batches:
        calls = {
            label: partial(run, np.resize(x, (batch, *x.shape[1:])))
            for label, run in (rivals | ours).items()
        }
        times.append(median_times(calls, seconds))

    def quality(run: Function) -> str:
        y = run(x)
        return (
            f"{np.sqrt(np.mean((y - test.y) ** 2)):.4f}" if regress else f"{accuracy(y, test):.2f}"
        )

    def rows() -> Iterator[list[str]]:
        reference: Array = ours["kanc exact, c"](x[:32])
        for label, run in (rivals | ours).items():
            if label in rivals:
                np.testing.assert_allclose(run(x[:32]), reference, atol=2e-3)
            cells = [
                f"{t[label] * 1e6:,.0f} ({min(t[r] for r in rivals) / t[label]:.2f}x)"
                for t in times
            ]
            share = ""
            if label.endswith(", c") and platform.machine() == "x86_64":
                rate = products_done(graphs[label]) * batches[-1] / times[-1][label]
                share = f"{rate / peak(graphs[label].is_integer):.0%}"
            yield [label, quality(run) if label in ours else "as exact", *cells, share]

    headings = ["", "RMSE" if regress else "accuracy", *(f"batch {n}" for n in batches), "of peak"]
    table(
        f"{name}: median µs, and speed against the fastest peer; integer is "
        f"`{small.recipe},{integer.recipe}`",
        headings,
        rows(),
    )


def without_bias(graph: kanc.Graph) -> kanc.Graph:
    """The peers' layers have none."""
    return graph.with_ops(
        {name: replace(op, bias=0 * op.bias) for name, op in graph.layers.items()}
    )


def training_step(source: kanc.Graph, rows: Dataset, seconds: float) -> None:
    def step(model: torch.nn.Module, batch: int) -> Callable[[], None]:
        optimizer = torch.optim.Adam(model.parameters(), 1e-4, fused=True)
        x, y = torch.tensor(rows.x[:batch]).flatten(1), torch.tensor(rows.y[:batch]).long()

        def run() -> None:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()

        return run

    def row(batch: int) -> list[object]:
        times = median_times(
            {"peer": step(plain(source), batch), "kanc": step(kanc.trainable(source), batch)},
            4 * seconds,
        )
        return [
            batch,
            f"{times['peer'] * 1e3:.1f}",
            f"{times['kanc'] * 1e3:.1f}",
            f"{times['peer'] / times['kanc']:.2f}x",
        ]

    table(
        "A training step of the dense spline model, in ms",
        ["batch", "Cox-de Boor", "kanc", "speed"],
        map(row, (128, 256, 1024)),
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--seconds", type=float, default=0.4, help="time spent on each figure")
    args = parser.parse_args()
    work = Workload(args)
    torch.set_num_threads(THREADS)
    for name in args.only:
        torch.manual_seed(0)
        if name == "training":
            training_step(work.model("spline"), work.train, args.seconds)
        elif name == "pykan":
            source, train, test = tiny_regressor()
            compare(name, source, "harden:k=8", train, test, args.seconds)
        elif name == "grid50":
            train, test = (
                read_data(EXAMPLES / f"digits-{split}.npz", split, None)
                for split in ("train", "test")
            )
            model = kanc.nn.spline([64, 64, 10], grid=50)
            source = without_bias(kanc.compile(model, "train:cost=0:epochs=5:lr=0.1", train))
            compare(name, source, "harden:k=16", train, test, args.seconds)
        else:
            source = without_bias(work.model(name)) if name == "spline" else work.model(name)
            compare(name, source, CUTS[name], work.train, work.test, args.seconds)


if __name__ == "__main__":
    main()
