"""What `--max-drop` reaches: chosen on the even test rows, and reported on the odd ones."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from common import arguments, table
from models import Case, add_models, cases

import kanc
from kanc.ir.file import to_bytes

# The budget, and the seconds.
GOALS = {
    "spline": (0.5, 420),
    "gram": (0.5, 420),
    "conv": (0.5, 420),
    "fashion": (0.5, 420),
    "cifar": (1, 420),
    "forecaster": (5, 100),
    "pykan": (1, 420),
}


def row(name: str, case: Case) -> list[object]:
    (budget, seconds), start = GOALS[name], time.monotonic()
    val, unseen = case.test.take(slice(0, None, 2)), case.test.take(slice(1, None, 2))
    found = kanc.compile(case.source, data=case.train, val=val, max_drop=budget, seconds=seconds)
    seconds, (before, after) = (
        time.monotonic() - start,
        map(len, map(to_bytes, (case.source, found))),
    )
    lost = case.loss(found, unseen)[0]
    change = f"{lost:.2f}% of the spread"
    if case.classifies:
        score = case.score(unseen)
        change = f"{score:.2f} to {score - lost:.2f}"
    sizes = (f"{before:,}", f"{after:,}", f"{before / after:.{1 + (before < 10 * after)}f}x")
    return [name, budget, change, *sizes, int(np.rint(seconds)), f"`{found.recipe}`"]


def main() -> None:
    parser = add_models(arguments(__doc__))
    parser.add_argument("--only", nargs="+", choices=GOALS, default=GOALS)
    args = parser.parse_args()

    def rows() -> Iterator[list[object]]:
        for name, case in cases(args, args.only):
            yield row(name, case)

    headings = ["model", "budget", "on unseen rows", "source", "result", "smaller", "seconds"]
    table(f"The search, with {torch.get_num_threads()} threads", [*headings, "recipe"], rows())


if __name__ == "__main__":
    main()
