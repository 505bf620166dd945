"""The size search: turn down one knob at a time, then bisect that path with distillation."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count

from kanc.calibration import ranks
from kanc.ir.errors import KancError, KancWarning, log
from kanc.ir.graph import Graph
from kanc.pipeline.base import Pass
from kanc.pipeline.training_pass import Learning
from kanc.progress import track
from kanc.search.space import Knob, Setting, Space
from kanc.search.trials import Trial, Trials

_EXPLORING = 0.45  # of the time
_SMALLEST_MOVE = 0.04  # of the weight bytes
_NARROW_RATE = 0.035  # codes of 2 or 3 bits lie far apart, and the usual rate rarely flips one
_DISTILLATIONS = 4
_MOST_STEPS = 8000  # of one distillation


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
    cut: Callable[[Space, Setting], list[Pass]]
    distil: type[Learning]
    last: Sequence[Pass]  # follow every candidate


class Descent:
    def __init__(
        self, graph: Graph, trials: Trials, max_bytes: int | None, recipes: Recipes
    ) -> None:
        self.graph, self.trials, self.max_bytes = graph, trials, max_bytes
        self.context, self.space = trials.context, Space(graph)
        self.recipes = recipes
        self.start = self.best = trials.assess(*self._made(self.space.whole))
        self.tried = [self.start]
        self._trial_seconds = 0.0
        self._step_seconds = 0.0

    def run(self, seconds: float) -> Trial:
        if self.trials.is_hopeless:
            return self.start
        if not self.start.within and self.graph is not self.context.source:
            raise KancError(
                "the passes before the search already break its budget: the model "
                f"{self.trials.describe(self.start)}. Cut less before it."
            )
        with _quietly():
            self._explore(reserve=seconds * (1 - _EXPLORING))
            path = self._efficient()
            self._finish([trial for trial in path if trial.size < self.best.size or self.max_bytes])
        if self.max_bytes and self.best.size > self.max_bytes:
            raise KancError(
                f"the smallest model found takes {min(t.size for t in path):,} bytes, above "
                f"--max-bytes {self.max_bytes}. Allow more bytes, or more --time."
            )
        best = self.best
        for step in self.recipes.last if best is not self.start else ():
            best = replace(
                best, recipe=(*best.recipe, step), graph=step.apply(best.graph, self.context)
            )
        return best

    def _consider(self, trial: Trial) -> Trial:
        def rank(each: Trial) -> tuple[float, ...]:
            if self.max_bytes:
                return max(each.size, self.max_bytes), each.drop.value, each.distortion
            return each.size, each.distortion

        if trial.within and rank(trial) < rank(self.best):
            self.best = trial
        return trial

    def _made(self, setting: Setting) -> tuple[list[Pass], Graph]:
        graph, recipe = self.graph, self.recipes.cut(self.space, setting)
        with _quietly():
            for step in recipe:
                graph = step.apply(graph, self.context)
        return recipe, graph

    def _assess(self, recipe: list[Pass], graph: Graph) -> Trial:
        """The trial is judged after the last steps, but keeps the graph from before them."""
        final = graph
        for step in self.recipes.last:
            final = step.apply(final, self.context)
        trial = self.trials.assess([*recipe, *self.recipes.last], final)
        return self._consider(replace(trial, recipe=tuple(recipe), graph=graph))

    def _try(self, setting: Setting) -> Trial:
        began = time.monotonic()
        trial = self._assess(*self._made(setting))
        self.tried.append(trial)
        self.tried = self._efficient()  # which frees the graphs of the rest
        self._trial_seconds = ranks.agreed(time.monotonic() - began)
        return trial

    def _efficient(self) -> list[Trial]:
        """Largest first, the candidates that no smaller one matches."""
        kept: list[Trial] = []
        for trial in sorted(self.tried, key=lambda each: each.size):
            if not kept or trial.distortion < kept[-1].distortion:
                kept.append(trial)
        return kept[::-1]

    def _is_far_enough(self, trial: Trial) -> bool:
        """Whether it meets the size, or has lost more than distillation could win back."""
        if self.max_bytes:
            return trial.size <= self.max_bytes
        budget = self.trials.budget
        return trial.drop.value > (
            4 * budget + 1 if self.context.task == "classify" else 10 * budget
        )

    def _opening(self) -> tuple[Setting, Trial]:
        """The boldest uniform cut that is near the goal.

        Bold cuts come first, being quick to try. Milder ones follow until one is safe to return.
        """
        most = max(self.space.terms.values(), default=0)
        cuts = [(2, 0.5, 4), (3, 0.75, 5), (max(4, most // 2), 1.0, 6), (most, 1.0, 8)]
        near = None
        for cut in cuts if not self._is_far_enough(self.start) else ():
            if self.trials.seconds_left < 2 * self._trial_seconds:
                break
            trial = self._try(setting := self.space.uniform(*cut))
            close = (
                trial.size > self.max_bytes
                if self.max_bytes
                else trial.drop.value <= 2 * self.trials.budget
            )
            near = near or ((setting, trial) if close else None)
            if near and trial.within:
                break
        return near or (self.space.whole, self.start)

    def _explore(self, reserve: float) -> None:
        """Try ever smaller candidates. Each move adds the least distortion for its saving.

        A move's price is remembered, and only the cheapest is measured again at each step.
        """
        (setting, last), size = self._opening(), self.space.weight_bits
        prices: dict[Knob, float] = {}
        fresh: dict[Knob, Trial] = {}
        for _ in track(count(), "exploring"):
            moves = {
                knob: new
                for knob, new in self.space.moves(setting)
                if size(new) <= size(setting) * (1 - _SMALLEST_MOVE)
            }
            moves = moves or dict(self.space.moves(setting))
            # A size must be met whatever the time, so then moves are taken at their old prices.
            late = self.trials.seconds_left - self._trial_seconds < reserve
            if not moves or self._is_far_enough(last) or (late and not self.max_bytes):
                break
            knob = min(moves, key=lambda k: (prices.get(k, -math.inf), size(moves[k])))
            if knob not in fresh:
                fresh[knob] = self._try(moves[knob])
                saving = max(math.log(size(setting) / size(moves[knob])), 1e-6)
                prices[knob] = (fresh[knob].distortion - last.distortion) / saving
                if not late:
                    continue
            setting, last, fresh = moves[knob], fresh[knob], {}

    def _finish(self, path: list[Trial]) -> None:
        """Bisect the path for the smallest candidate that distillation brings within the budget."""
        if self.max_bytes:
            path = [self.best] if self.best.size <= self.max_bytes and self.best.recipe else []
        for turn in track(range(2 * _DISTILLATIONS), "distilling"):
            if not path:
                break
            turns = min(len(path).bit_length(), max(1, _DISTILLATIONS - turn))
            middle = len(path) // 2
            trial = self._distil(path[middle], 0.9 * self.trials.seconds_left / turns)
            if trial is None:
                break
            path = path[middle + 1 :] if trial.within else path[:middle]

    def _distil(self, trial: Trial, seconds: float) -> Trial | None:
        context, rows = self.context, len(self.context.fitting)
        steps = math.ceil(rows / self.recipes.distil().batch_for(rows, trial.graph))
        if not self._step_seconds:
            began = time.monotonic()
            context.predict(trial.graph, context.calibration[:1024])
            each_row = (time.monotonic() - began) / len(context.calibration[:1024])
            self._step_seconds = ranks.agreed(4e-3 + 4 * each_row * rows / steps)
            if seconds > 0 and len(context.teacher):  # made once, and it can take a while
                seconds -= ranks.agreed(time.monotonic() - began) / _DISTILLATIONS
        epochs = float(f"{min(_MOST_STEPS, seconds / self._step_seconds) / steps:.2g}")
        if epochs * steps < 30:
            return None
        narrow = (
            min(op.bits for op in trial.graph.layers.values()) <= 3 and context.task == "classify"
        )
        step = self.recipes.distil(epochs=epochs, lr=_NARROW_RATE if narrow else None)
        began, reference = time.monotonic(), context.reference
        found = self._assess([*trial.recipe, step], step.apply(trial.graph, context))
        context.reference = reference
        self._step_seconds = ranks.agreed((time.monotonic() - began) / (epochs * steps))
        return found
