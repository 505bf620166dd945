"""The search: allot a loss from the prices, distil the result, and correct the next by the last."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from kanc.calibration import ranks
from kanc.calibration.outputs import Task
from kanc.ir.cost import total_cost
from kanc.ir.errors import KancError, KancWarning, log, warn
from kanc.ir.graph import Graph
from kanc.pipeline.base import Pass
from kanc.pipeline.training_pass import Learning
from kanc.progress import track
from kanc.search.allotment import Allotment, Allotter
from kanc.search.distilling import Distiller
from kanc.search.space import Goal, Setting, Space
from kanc.search.trials import Trial, Trials

_SHARES = (1 / 5, 1 / 3, 1 / 2)  # of the time left, for each distillation; then all of it
_MOST_TURNS = 10
_AIM = 0.93  # of the budget
_CUTTING = 0.2  # of the time, at most, before the first distillation
_OPENING = 0.5  # of the first guess at the loss that the budget allows
_SWELLING = 0.08  # a first guess at what distillation adds to deflated weights
_CLOSE = 1.03  # two costs that are not worth another trial between them
# A first guess at how many times the squared error distillation makes room for. A classifier's
# budget is in answers, which labels can win back; a regressor must follow its source.
_REPAIRED = {"classify": 3.0, "regress": 1.5}
_LEAP = (1.5, 4.0)  # the least and the most that a loss is multiplied by, until it is bracketed


@contextmanager
def _quietly() -> Iterator[None]:
    """Candidates come and go, so their notes would only mislead."""
    before, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KancWarning)
            yield
    finally:
        log.disabled = before


@dataclass(frozen=True)
class Recipes:
    first: Sequence[Pass]  # exact; they leave the graph compact
    cut: Callable[[Space, Setting], list[Pass]]
    distil: type[Learning]
    last: Sequence[Pass]  # follow every candidate
    act: int  # the bits that they give the activations, or 0


@dataclass(frozen=True)
class _Result:
    allotment: Allotment
    use: float  # of the budget, the allowance for noise included
    cost: float


class Hunt:
    def __init__(self, graph: Graph, trials: Trials, goal: Goal, recipes: Recipes) -> None:
        self.trials, self.context, self.recipes = trials, trials.context, recipes
        self.start = self.best = trials.assess([], graph)
        self.space = Space(self._after(recipes.first, graph), goal, recipes.act)
        self.max_bytes: int | None = None
        self._best_cost = self._cost(self.start, None)
        self._distiller = Distiller(trials, recipes.distil)
        self._cuts: list[tuple[Allotment, Trial]] = []  # the last few
        self._cutting = 0.0  # seconds, for the last one

    def run(self, max_bytes: int | None) -> Trial:
        self.max_bytes, start = max_bytes, self.start
        if self.trials.is_hopeless:
            return start
        if not start.within and start.graph is not self.context.source:
            raise KancError(
                "the passes before the search already break its budget: the model "
                f"{self.trials.describe(start)}. Cut less before it."
            )
        if max_bytes and start.size <= max_bytes and not self.recipes.last:
            return start
        try:
            with _quietly():
                self._search()
        except KeyboardInterrupt:
            if self.best is start:
                raise
            warn("the search was interrupted, and keeps the best model that it had found")
        best = self.best
        if self._is_distilled(best):  # as when the recipe is replayed
            self.context.reference = best.graph
        for step in self.recipes.last if best is not start else ():
            best = replace(
                best, recipe=(*best.recipe, step), graph=step.apply(best.graph, self.context)
            )
        return best

    def _search(self) -> None:
        from kanc.search.prices import losses

        allotter = Allotter(self.space, ranks.agreed(losses(self.space, self.context)))
        if self.recipes.first:
            self._cut(allotter.whole)
        elif self.space.goal == "time" and not self.recipes.last:
            self._best_cost = allotter.whole.cost
        if self.max_bytes:
            self._meet_size(allotter, self.max_bytes)
        else:
            self._spend_budget(allotter)

    def _meet_size(self, allotter: Allotter, most: int) -> None:
        """Distillation adds to the recipe, and leaves codes that deflate less, so it needs room."""
        room = len(str(self.recipes.distil(epochs=0.11, batch=64, lr=0.011, loss="distill")))
        for share in (2 / 3, 1):
            if (trial := self._largest(allotter, most, room)) is None:
                break
            distilled = self._distil(trial, None, share * self.trials.seconds_left)
            if not distilled or distilled[0].size <= most or self.trials.seconds_left <= 0:
                break
            room += distilled[0].size - most + round(most * (_CLOSE - 1))
        if self.best is self.start:
            smallest = min(self._cut(allotter.least).size, self.start.size)
            if smallest > most:
                raise KancError(
                    f"the smallest model found takes {smallest:,} bytes, above --max-bytes {most}. "
                    "Allow more bytes."
                )

    def _largest(self, allotter: Allotter, most: int, room: int) -> Trial | None:
        """A file's size is only roughly priced, so the target is bisected by real sizes."""
        low, high, found = allotter.least.cost, 1.01 * allotter.whole.cost, None
        target = float(min(most, high))
        for _ in track(range(_MOST_TURNS), "sizing"):
            allotment = allotter.within_cost(target)
            trial = self._cut(allotment)
            mixed = any(layer.mixing for layer in trial.graph.layers.values())
            size = trial.size + room + mixed * _SWELLING * total_cost(trial.graph).weight_bytes
            if size <= most:
                low, found = target, trial
            else:
                high = allotment.cost
            if size <= most < size * _CLOSE or high < low * _CLOSE**0.5:
                break
            target = allotment.cost + most / _CLOSE**0.5 - size
            if not low * _CLOSE**0.25 < target < high:
                target = math.sqrt(max(low, 1) * high)
        return found

    def _spend_budget(self, allotter: Allotter) -> None:
        loss: float | None = self._open(allotter)
        results: list[_Result] = []
        shares = iter(_SHARES)
        for _ in track(range(_MOST_TURNS), "distilling"):
            if loss is None or self.trials.seconds_left < 2 * self._cutting:
                break
            allotment = allotter.within_loss(loss)
            if any(allotment == each.allotment for each in results):
                loss = _further(allotter, results, loss)
                continue
            tried = [self._cut(allotment)]
            # While cuts pass as they are, the time is kept for bolder ones.
            if not tried[0].within or any(each.use > 1 for each in results):
                seconds = next(shares, 1) * self.trials.seconds_left
                # A turn must be worth its cut, so with little time there are fewer turns.
                tried += self._distil(tried[0], allotment, max(seconds, 2 * self._cutting))
            use = min(map(self.trials.use, tried))
            results.append(_Result(allotment, use, self._cost(tried[0], allotment)))
            loss = _next_loss(results, self._best_cost, self.context.task)

    def _open(self, allotter: Allotter) -> float:
        """Find a safe model, and about where cuts stop being safe. Returns the loss to distil."""
        loss = limit = self.trials.tolerance * _OPENING
        for turn in track(range(_MOST_TURNS), "cutting"):
            allotment = allotter.within_loss(loss)
            trial = self._cut(allotment)
            use = self.trials.use(trial)
            limit = max(allotment.loss, loss / 10) / _growth(use, self.context.task)
            late = turn and self.trials.seconds_left < self.trials.seconds * (1 - _CUTTING)
            stuck = allotment.cost <= allotter.least.cost if trial.within else not allotment.loss
            if late or stuck or (self.best is not self.start and use > 1 / 2):
                break
            loss = limit if trial.within else min(limit, loss) / 2
        return limit * _REPAIRED[self.context.task]

    def _after(self, recipe: Sequence[Pass], graph: Graph) -> Graph:
        with _quietly():
            for step in recipe:
                graph = step.apply(graph, self.context)
        return graph

    def _cost(self, trial: Trial, allotment: Allotment | None) -> float:
        if self.space.goal == "bytes":
            return trial.size
        return math.inf if allotment is None else allotment.cost

    def _cut(self, allotment: Allotment) -> Trial:
        if known := [trial for each, trial in self._cuts if each == allotment]:
            return known[0]
        began, recipe = time.monotonic(), self.recipes.cut(self.space, allotment.setting)
        graph = self._after(recipe, self.space.graph)
        trial = self._assess([*self.recipes.first, *recipe], graph, allotment)
        self._cutting = ranks.agreed(time.monotonic() - began)
        self._cuts = [*self._cuts[-2:], (allotment, trial)]
        return trial

    def _assess(self, recipe: list[Pass], graph: Graph, allotment: Allotment | None) -> Trial:
        """The trial is judged after the last steps, but keeps the graph from before them."""
        last = self.recipes.last
        trial = self.trials.assess([*recipe, *last], self._after(last, graph))
        trial = replace(trial, recipe=tuple(recipe), graph=graph)
        best, cost = self.best, self._cost(trial, allotment)
        if self.max_bytes:
            closer = (trial.drop.value, trial.distortion) < (best.drop.value, best.distortion)
            better = trial.size <= self.max_bytes and (best is self.start or closer)
        else:
            # A little growth is no reason to refuse a distillation of the best.
            same = self._is_distilled(trial) and trial.recipe[:-1] == best.recipe
            closer = trial.drop.value < best.drop.value and cost < self._best_cost * _CLOSE
            better = closer if same else cost < self._best_cost
        if trial.within and better:
            self.best, self._best_cost = trial, cost
        return trial

    def _distil(self, trial: Trial, allotment: Allotment | None, seconds: float) -> list[Trial]:
        found = self._distiller.run(trial, seconds) if trial.distortion else None
        return [self._assess([*trial.recipe, found[0]], found[1], allotment)] if found else []

    def _is_distilled(self, trial: Trial) -> bool:
        return any(isinstance(step, self.recipes.distil) for step in trial.recipe)


def _growth(use: float, task: Task) -> float:
    """How many times too large a loss is, going by its use of the budget."""
    return float(min(max(use, 1e-2), 1e2) ** (2 if task == "regress" else 1))


def _bracket(results: Sequence[_Result]) -> tuple[_Result | None, _Result | None]:
    """The boldest result within the budget, and the mildest of those that are bolder still."""
    ranked = sorted(results, key=lambda each: each.allotment.loss)
    passed = max((at for at, each in enumerate(ranked) if each.use <= 1), default=-1)
    padded = [None, *ranked, None]
    return padded[passed + 1], padded[passed + 2]


def _next_loss(results: Sequence[_Result], best_cost: float, task: Task) -> float | None:
    """The use of the budget is taken as straight in the root of the loss. None ends the search."""
    good, bad = _bracket(results)
    if bad and best_cost < bad.cost * _CLOSE:
        return None
    if good and bad:
        low, high = math.sqrt(good.allotment.loss), math.sqrt(bad.allotment.loss)
        share = (_AIM - good.use) / (bad.use - good.use)
        return (low + (high - low) * min(max(share, 0.25), 0.75)) ** 2
    only = good or bad
    assert only is not None
    factor = 1 / _growth(only.use / _AIM, task)
    leap = min(max(factor if good else 1 / factor, _LEAP[0]), _LEAP[1])
    return only.allotment.loss * (leap if good else 1 / leap)


def _further(allotter: Allotter, results: Sequence[_Result], loss: float) -> float | None:
    """A loss to try after one that gave nothing new, if any would."""
    good, bad = _bracket(results)
    if good and bad:
        nearer = 0.999 * bad.allotment.loss
        return nearer if loss < nearer else None
    if good and good.allotment.cost > allotter.least.cost:
        return max(loss, 1e-300) * _LEAP[0] ** 2
    return None
