"""What the passes that narrow a support have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kanc.calibration.scores import NEED_DATA, Score, slot_scores
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph
from kanc.options import option
from kanc.pipeline.base import Pass
from kanc.pipeline.context import Context

if TYPE_CHECKING:
    from kanc.calibration.statistics import Moments


@dataclass(frozen=True)
class Pruning(Pass):
    """A pass that masks weights."""


@dataclass(frozen=True, kw_only=True)
class Scored(Pruning):
    score: Score | None = option(None, "what ranks them; data if there is any, else coefficient")
    bits: int = option(4, "the width that score=quant rounds to", least=2, most=8)

    def check(
        self, graph: Graph, context: Context, before: Sequence[Pass], after: Sequence[Pass]
    ) -> None:
        if self.score in NEED_DATA:
            context.require_data(f"{self.name}:score={self.score}")
        gated = any(layer.gates for layer in graph.layers.values())
        if self.score == "gate" and not gated and not any(step.name == "gate" for step in before):
            raise KancError(f"{self.name}:score=gate needs gates. Put gate,train before it.")

    def chosen_score(self, context: Context) -> Score:
        return self.score or ("coefficient" if context.data is None else "data")

    def moments(self, graph: Graph, context: Context) -> dict[str, "Moments"]:
        return context.moments(graph) if self.chosen_score(context) in NEED_DATA else {}

    def scores(
        self, graph: Graph, context: Context, moments: dict[str, "Moments"]
    ) -> dict[str, Array]:
        """[out, in, slots] for each layer, zero outside its support."""
        rng, score = np.random.default_rng(context.seed), self.chosen_score(context)
        return {
            name: slot_scores(layer, score, moments.get(name), self.bits, rng) * layer.support
            for name, layer in graph.layers.items()
        }

    def feature_mean(self, context: Context, moments: "Moments | None") -> Array | None:
        """The paper's scores mask and no more. Scores from data also keep each output's mean."""
        return moments.mean if moments and self.chosen_score(context) == "data" else None
