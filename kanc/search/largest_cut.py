"""What `harden` does with data and no budget."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kanc.calibration.scores import share_of
from kanc.ir.cost import total_cost
from kanc.ir.errors import log
from kanc.ir.graph import Graph
from kanc.ir.layers import Kan
from kanc.ir.rewrites.gathering import compact_graph
from kanc.pipeline.base import Pass
from kanc.pipeline.context import Context
from kanc.progress import track
from kanc.search.space import Space, ladder
from kanc.search.trials import Trials

Cut = Callable[[int | None, float | None], tuple[Pass, Graph]]  # by k and keep; None cuts nothing

_BUDGETS = {"classify": 0.5, "regress": 1.0}
_KEEPS = (1.0, 0.75, 0.5, 0.375, 0.25, 0.1875, 0.125, 0.0625)
_MOST_TRIALS = 14


def weights_left(space: Space, k: int, keep: float) -> float:
    widths = np.array([*(share_of(keep, width) for width in space.whole[:-1]), space.whole[-1]])
    return sum(
        float(space.sizes(name, widths)[0])
        * op.weight.size
        * min(1, (op.first_term + k) / op.slots)
        for name, op in space.layers.items()
    )


def largest_cut(cut: Cut, graph: Graph, context: Context) -> Graph:
    """Bisect a grid of (k, keep) by cost. A failure also rules out every harsher pair."""
    trials, space = Trials(context, _BUDGETS[context.task], errors=1), Space(graph)
    most = max((op.terms for op in graph.layers.values() if isinstance(op, Kan)), default=0)
    keeps = _KEEPS if space.units.hidden else _KEEPS[:1]
    cost = {(k, keep): weights_left(space, k, keep) for k in ladder(most) for keep in keeps}
    candidates = sorted(
        (pair for pair in cost if cost[pair] < cost[most, 1.0]), key=cost.__getitem__
    )
    best = None
    for _ in track(range(_MOST_TRIALS), "choosing a cut"):
        if not candidates or trials.is_hopeless:
            break
        k, keep = candidates[len(candidates) // 3]  # low, since small candidates are quick to try
        step, candidate = cut(k if k < most else None, keep if keep < 1 else None)
        trial = replace(trials.assess([step], compact_graph(candidate)), graph=candidate)
        if trial.within:
            best, candidates = trial, [pair for pair in candidates if cost[pair] < cost[k, keep]]
        else:
            candidates = [pair for pair in candidates if pair[0] > k or pair[1] > keep]
    if best is None:
        log.warning(
            f"harden: no cut stays within the budget of {trials.budget:g}, so only what is dead "
            "is removed"
        )
        step, unchanged = cut(None, 1.0)
        context.recipe.append(str(step))
        return unchanged
    rho = total_cost(best.graph).rho_struct
    log.warning(
        f"harden chose {best.recipe[0]} (rho_struct {rho:.4f}), which {trials.describe(best)}"
    )
    context.recipe.append(str(best.recipe[0]))
    return best.graph
