"""What every artifact becomes in Python: a function from rows to rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kanc.data.dataset import as_numbers, conform
from kanc.ir.arrays import Array, Shape
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Graph

Function = Callable[[Array], Array]  # float32 [rows, *input_shape] to [rows, *output_shape]

_BATCH = 1024


@dataclass(frozen=True)
class Runner:
    """Call it on rows. They are reshaped where their size fits `input_shape`."""

    input_shape: Shape
    output_shape: Shape
    function: Function

    def __call__(self, x: Any) -> Array:
        if type(x) is not np.ndarray or x.dtype != np.float32 or x.shape[1:] != self.input_shape:
            x = conform(as_numbers(x, "the input"), self.input_shape, "the input")
        if 0 < len(x) <= _BATCH:
            return self.function(x)
        y = np.empty((len(x), *self.output_shape), np.float32)
        for start in range(0, len(x), _BATCH):  # so that memory does not grow with the batch
            y[start : start + _BATCH] = self.function(x[start : start + _BATCH])
        return y


def interpreted(graph: Graph) -> Runner:
    def run(x: Array) -> Array:
        y = interpret(graph, x)
        with np.errstate(over="ignore"):
            return y.astype(np.float32)

    return Runner(graph.input_shape, graph.output_shape, run)
