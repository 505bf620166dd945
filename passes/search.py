"""`search`, which `--max-drop` and `--max-bytes` run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from kanc.ir.errors import KancError, log, warn
from kanc.ir.graph import Graph
from kanc.options import POSITIVE, option
from kanc.passes.compact import Compact
from kanc.passes.harden import Harden
from kanc.passes.quantize import Quantize
from kanc.passes.quantize_activations import QuantizeActivations
from kanc.passes.recover import Recover
from kanc.pipeline.base import Pass, register_pass
from kanc.pipeline.context import Context
from kanc.search.descent import Descent, Recipes
from kanc.search.space import INPUTS, Knob, Setting, Space
from kanc.search.trials import Trials

T = TypeVar("T")

_ERRORS = 2.0  # standard errors kept spare, since the winner is the luckiest of several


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
        if self.max_drop is not None:
            context.require_task("--max-drop")

    def apply(self, graph: Graph, context: Context) -> Graph:
        trials = Trials(
            context, math.inf if self.max_drop is None else self.max_drop, _ERRORS, self.seconds
        )
        last = [] if self.act is None else [QuantizeActivations(bits=self.act)]
        search = Descent(graph, trials, self.max_bytes, Recipes(recipe_for, Recover, last))
        best = search.run(self.seconds)
        context.recipe += [str(step) for step in best.recipe] or [""]
        if trials.is_hopeless:
            return best.graph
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


def recipe_for(space: Space, setting: Setting) -> list[Pass]:
    """The passes that carry out a setting."""

    def each(kind: str) -> list[Knob]:
        return [knob for knob in space.whole if knob[0] == kind]

    def changed(kind: str) -> bool:
        return any(setting[knob] != space.whole[knob] for knob in each(kind))

    harden = Harden(
        k=_joined([setting[knob] for knob in each("k")]) if changed("k") else None,
        base=_joined([setting[knob] == space.whole[knob] for knob in each("base")])
        if changed("base")
        else True,
        keep=_joined([space.share(setting, knob) for knob in each("width")])
        if changed("width")
        else None,
        inputs=space.share(setting, INPUTS) if changed("inputs") else None,
    )
    quantize = [Quantize(bits=_joined([setting[knob] for knob in each("bits")]))] * changed("bits")
    masked = any(op.mask is not None for op in space.graph.layers.values())
    return [
        *[harden] * harden.has_budget,
        *quantize,
        *[Compact()] * (harden.has_budget or masked),
    ]


def _joined(values: list[T]) -> T | tuple[T, ...]:
    return values[0] if len(set(values)) == 1 else tuple(values)
