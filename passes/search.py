"""`search`, which `--max-drop` and `--max-bytes` run."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count

from kanc.calibration import ranks
from kanc.ir.errors import KancError, KancWarning, log, warn
from kanc.ir.graph import Graph
from kanc.passes.activations import QuantizeActivations
from kanc.passes.base import Pass, option, register_pass
from kanc.passes.context import Context
from kanc.passes.options import POSITIVE
from kanc.passes.recover import Recover
from kanc.passes.space import Knob, Setting, Space
from kanc.passes.trials import Trial, Trials
from kanc.progress import track

_ERRORS = 2.0  # standard errors kept spare, since the winner is the luckiest of several
_EXPLORING = 0.45  # of the time
_SMALLEST_MOVE = 0.04  # of the weight bytes
_NARROW_RATE = 0.035  # codes of 2 or 3 bits lie far apart, and the usual rate rarely flips one
_DISTILLATIONS = 4
_MOST_STEPS = 8000  # of one distillation


@register_pass
@dataclass(frozen=True, kw_only=True)
class Search(Pass):
    """Find the smallest model within a loss, or the most accurate within a size. Lossy.

    It turns down terms, base, width, inputs and bits for each layer, exploring with closed-form
    refits and finishing with distillation. The recipe that it records replays the result.
    """

    name = "search"

    max_drop: float | None = option(
        None, "accuracy points, or percent of a regressor's spread", least=0
    )
    max_bytes: int | None = option(None, "the size of the .kanc file", least=1)
    act: int | None = option(
        None, "also make activations integer, at this width, within the budget", least=4, most=16
    )
    seconds: float = option(420.0, "the time to spend", least=POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.max_drop is None) == (self.max_bytes is None):
            raise KancError("the search needs one goal. Give either --max-drop or --max-bytes.")

    @property
    def makes_integer(self) -> bool:  # type: ignore[override]
        return self.act is not None

    def check(
        self, graph: Graph, context: Context, before: Sequence[Pass], after: Sequence[Pass]
    ) -> None:
        context.require_data("the search")

    def apply(self, graph: Graph, context: Context) -> Graph:
        trials = Trials(
            context, math.inf if self.max_drop is None else self.max_drop, _ERRORS, self.seconds
        )
        search = _Search(graph, trials, self.max_bytes, self.act)
        best = search.run(self.seconds)
        context.recipe += [str(step) for step in best.recipe] or [""]
        if best.graph is graph:
            warn(
                "the search found nothing smaller within its budget and its time, so the model "
                "is unchanged"
            )
        else:
            log.warning(
                f"search: {search.start.size / best.size:.1f}x smaller, at {best.size:,} bytes as "
                f".kanc; it {trials.describe(best)}"
            )
        return best.graph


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


class _Search:
    def __init__(
        self, graph: Graph, trials: Trials, max_bytes: int | None, act: int | None
    ) -> None:
        self.graph, self.trials, self.max_bytes = graph, trials, max_bytes
        self.context, self.space = trials.context, Space(graph)
        self.last_steps: list[Pass] = [] if act is None else [QuantizeActivations(bits=act)]
        self.start = self.best = trials.assess(*self._made(self.space.whole))
        self.tried = [self.start]
        self._trial_seconds = 0.0
        self._step_seconds = 0.0

    def run(self, seconds: float) -> Trial:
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
        for step in self.last_steps if best is not self.start else ():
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
        graph, recipe = self.graph, self.space.passes(setting)
        with _quietly():
            for step in recipe:
                graph = step.apply(graph, self.context)
        return recipe, graph

    def _assess(self, recipe: list[Pass], graph: Graph) -> Trial:
        """The trial is judged after the last steps, but keeps the graph from before them."""
        final = graph
        for step in self.last_steps:
            final = step.apply(final, self.context)
        trial = self.trials.assess([*recipe, *self.last_steps], final)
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
        steps = math.ceil(rows / Recover().batch_for(rows, trial.graph))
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
        step = Recover(epochs=epochs, lr=_NARROW_RATE if narrow else None)
        began, reference = time.monotonic(), context.reference
        found = self._assess([*trial.recipe, step], step.apply(trial.graph, context))
        context.reference = reference
        self._step_seconds = ranks.agreed((time.monotonic() - began) / (epochs * steps))
        return found
