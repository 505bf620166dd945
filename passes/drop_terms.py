"""`drop-terms`"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kanc.calibration.scores import eliminate_terms, narrowed
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph
from kanc.ir.layers import Kan, Layer
from kanc.passes.base import option, per_layer, register_pass
from kanc.passes.context import Context
from kanc.passes.options import POSITIVE
from kanc.passes.pruning import Scored, share_of, top

Share = Literal["input", "layer", "edge"]


@dataclass(frozen=True, kw_only=True)
class TermBudget(Scored):
    k: int | tuple[int, ...] | None = option(None, "terms kept on each edge", least=0)
    share: Share = option("input", "which edges keep the same terms; edge does not gather")
    terms: float | None = option(
        None, "share of all the model's terms kept, in place of k", least=POSITIVE, most=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k is not None and self.terms is not None:
            raise KancError(f"{self.name}: k and terms both set a term budget. Give one of them.")

    def budgets(self, graph: Graph) -> dict[str, int]:
        if self.k is None:
            return {}
        names = [name for name, op in graph.layers.items() if isinstance(op, Kan) and op.basis]
        return dict(per_layer(self.k, names, f"{self.name}: k"))


@register_pass
@dataclass(frozen=True, kw_only=True)
class DropTerms(TermBudget):
    """Mask all but the best basis terms of each edge. Lossy."""

    name = "drop-terms"

    def apply(self, graph: Graph, context: Context) -> Graph:
        if self.k is None and self.terms is None:
            raise KancError("drop-terms needs k or terms, as in drop-terms:k=4")
        layers = graph.layers
        budgets = {name: k for name, k in self.budgets(graph).items() if k < layers[name].terms}
        if not budgets and self.terms is None:
            return graph
        moments = self.moments(graph, context)
        joint = self.chosen_score(context) == "data" and self.share != "edge" and self.terms is None
        scores = {} if joint else self.scores(graph, context, moments)
        kept = {} if self.terms is None else _best_overall(graph, scores, self.terms)
        changed = {}
        for name in (*budgets, *kept):
            layer, weight = layers[name], None
            if joint:
                keep, weight = eliminate_terms(
                    layer, moments[name], budgets[name], self.share == "layer"
                )
            else:
                terms = kept[name] if kept else self._best(layer, scores[name], budgets[name])
                keep = np.concatenate(
                    [np.ones((*terms.shape[:2], layer.first_term), bool), terms], 2
                )
            changed[name] = narrowed(
                layer, keep, self.feature_mean(context, moments.get(name)), weight
            )
        return graph.with_ops(changed)

    def _best(self, layer: Layer, scores: Array, k: int) -> Array:
        over = {"edge": (), "input": (0,), "layer": (0, 1)}[self.share]
        return top(scores[:, :, layer.first_term :].sum(over, np.float64, keepdims=True), k)


def _best_overall(graph: Graph, scores: dict[str, Array], ratio: float) -> dict[str, Array]:
    terms = {name: scores[name][:, :, op.first_term :] for name, op in graph.layers.items()}
    terms = {name: part for name, part in terms.items() if part.size}
    if not terms:
        return {}
    flat = np.concatenate([part.ravel() for part in terms.values()])
    ends = np.cumsum([part.size for part in terms.values()])
    flags = np.split(top(flat, share_of(ratio, len(flat))), ends[:-1])
    return {name: part.reshape(terms[name].shape) for name, part in zip(terms, flags, strict=True)}
