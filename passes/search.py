"""Try candidate recipes against a budget, on rows that nothing is fitted on."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from kanc.calibration import ranks
from kanc.calibration.fidelity import Drop
from kanc.ir.arrays import Array
from kanc.ir.cost import total_cost
from kanc.ir.errors import log, warn
from kanc.ir.file import to_bytes
from kanc.ir.gathering import compact_graph
from kanc.ir.graph import Graph
from kanc.ir.units import find_units
from kanc.passes.base import Pass
from kanc.passes.context import Context
from kanc.progress import track

if TYPE_CHECKING:
    from kanc.passes.harden import Harden

DEFAULT_BUDGET = {"classify": 0.5, "regress": 1.0}
_KEEPS = (1.0, 0.75, 0.5, 0.375, 0.25, 0.1875, 0.125, 0.0625)
_MOST_TRIALS = 14


@dataclass(frozen=True)
class Trial:
    recipe: tuple[Pass, ...]
    graph: Graph
    drop: Drop
    size: int  # of its compact form as a .kanc file
    within: bool


class Trials:
    """`errors` is how many standard errors of sampling noise a candidate must leave spare."""

    def __init__(
        self, context: Context, budget: float, errors: float, seconds: float = math.inf
    ) -> None:
        self.context, self.budget, self.errors = context, budget, errors
        self.deadline = time.monotonic() + seconds
        self.judge, self.rows = context.judge, context.held_out
        # The noise of a candidate that changes nothing is the least that any can have.
        floor = self.judge.drop(self.judge.source, context.val is not None).bound(errors)
        if self.judge.task == "classify" and context.val is None and self.judge.is_too_sure:
            warn(
                f"the source is sure of nearly all {len(self.rows):,} held-out rows, having "
                "probably "
                "trained on them, so they say little about new rows. Pass --val with rows it "
                "never saw."
            )
        elif 3 * floor > budget:
            warn(
                f"{len(self.rows)} validation rows are too few to resolve a loss of {budget:g} "
                f"points, so the cut will be cautious. Pass --val with "
                f"{math.ceil(3 * floor / max(budget, 1e-3) * len(self.rows)):,} rows or more."
            )

    @property
    def seconds_left(self) -> float:
        return ranks.agreed(self.deadline - time.monotonic())

    def assess(self, recipe: Sequence[Pass], graph: Graph) -> Trial:
        small = compact_graph(graph)
        drop = self.judge.drop(
            self.context.predict(small, self.rows.x), self.context.val is not None
        )
        drop, size = ranks.agreed(drop), len(to_bytes(small))
        trial = Trial(tuple(recipe), graph, drop, size, drop.bound(self.errors) <= self.budget)
        spec = ",".join(map(str, recipe))
        self.context.frontier.append(
            {
                "recipe": spec,
                "bytes": size,
                "drop": drop.value,
                "noise": drop.noise,
                "within": trial.within,
            }
        )
        return trial

    def describe(self, trial: Trial) -> str:
        rows = "--val" if self.context.val is not None else "the data, held out"
        return f"loses {self.judge.describe(trial.drop)} on {len(self.rows):,} rows of {rows}"


def term_ladder(most: int) -> list[int]:
    """Every small count, then steps of about a fifth, up to `most`."""
    ladder = [min(1, most)]
    while ladder[-1] < most:
        ladder.append(min(most, max(ladder[-1] + 1, round(ladder[-1] * 1.2))))
    return ladder


def largest_cut(harden: "Harden", graph: Graph, context: Context) -> Graph:
    """Bisect a grid of (k, keep) by cost. A failure also rules out every harsher pair."""
    trials = Trials(context, DEFAULT_BUDGET[context.judge.task], errors=1)
    most = max((layer.terms for layer in graph.layers.values()), default=0)
    units = find_units(graph)
    keeps = _KEEPS if units.stages() else _KEEPS[:1]

    def weights(k: int, keep: float) -> int:
        def kept(labels: Array) -> int:
            return max(1, int(keep * len(labels) + 0.5)) if labels.any() else len(labels)

        return sum(
            kept(units.written[name])
            * kept(units.read[name])
            * op.taps
            * (op.first_term + min(k, op.terms))
            for name, op in graph.layers.items()
        )

    cost = {(k, keep): weights(k, keep) for k in term_ladder(most) for keep in keeps}
    candidates = sorted(
        (pair for pair in cost if cost[pair] < cost[most, 1.0]), key=cost.__getitem__
    )
    best = None
    for _ in track(range(_MOST_TRIALS), "choosing a cut"):
        if not candidates:
            break
        k, keep = candidates[len(candidates) // 3]  # low, since small candidates are quick to try
        step = replace(harden, k=k if k < most else None, keep=keep if keep < 1 else None)
        trial = trials.assess([step], step.cut(graph, context))
        if trial.within:
            best, candidates = trial, [pair for pair in candidates if cost[pair] < cost[k, keep]]
        else:
            candidates = [pair for pair in candidates if pair[0] > k or pair[1] > keep]
    if best is None:
        log.warning(
            f"harden: no cut stays within the budget of {trials.budget:g}, so only what is dead "
            "is removed"
        )
        context.recipe.append(str(replace(harden, keep=1.0)))
        return harden.cut(graph, context)
    rho = total_cost(best.graph).rho_struct
    log.warning(
        f"harden chose {best.recipe[0]} (rho_struct {rho:.4f}), which {trials.describe(best)}"
    )
    context.recipe.append(str(best.recipe[0]))
    return best.graph
