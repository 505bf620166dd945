"""A graph's shapes and costs as plain data, for tables, reports and the notes inside artifacts."""

from typing import Any

from kanc.ir.arrays import show
from kanc.ir.cost import Tally, layer_cost, total_cost
from kanc.ir.graph import Graph
from kanc.ir.printer import family, number_type


def describe(graph: Graph) -> dict[str, Any]:
    layers = [
        {
            "name": name,
            "family": family(layer),
            "inputs": layer.inputs,
            "outputs": layer.outputs,
            "terms": layer.terms,
            "base": bool(layer.first_term),
            "kernel": show(layer.kernel),
            "type": number_type(layer),
            **_figures(layer_cost(layer)),
        }
        for name, layer in graph.layers.items()
    ]
    ends = {"input_shape": list(graph.input_shape), "output_shape": list(graph.output_shape)}
    return {**ends, **_figures(total_cost(graph)), "layers": layers, "recipe": graph.recipe}


def _figures(cost: Tally) -> dict[str, Any]:
    return {
        name: getattr(cost, name) for name in ("weights", "weight_bytes", "rho_struct", "rho_bit")
    }
