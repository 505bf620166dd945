"""What every artifact becomes in Python: a function from rows to rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kanc.calibration.outputs import choices
from kanc.data import Wanted, read_data
from kanc.data.dataset import as_numbers, conform
from kanc.data.ranges import full_signature
from kanc.formats.frames import is_frame
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Graph
from kanc.ir.signature import Signature

Function = Callable[[Array], Array]  # float32 [rows, *input_shape] to [rows, *output_shape]

_BATCH = 1024


@dataclass(frozen=True)
class Runner:
    """Call it on rows. They are reshaped where their size fits `input_shape`.

    A pandas frame is matched by the names of its columns.
    """

    input_shape: Shape
    output_shape: Shape
    function: Function
    signature: Signature = field(default_factory=Signature)

    def __call__(self, x: Any) -> Array:
        if type(x) is not np.ndarray or x.dtype != np.float32 or x.shape[1:] != self.input_shape:
            if is_frame(x):
                wanted = Wanted(signature=self.signature, reads_labels=False)
                x = read_data(x, "test", self.input_shape, wanted).x
            x = conform(as_numbers(x, "the input"), self.input_shape, "the input")
        if 0 < len(x) <= _BATCH:
            return self.function(x)
        y = np.empty((len(x), *self.output_shape), np.float32)
        for start in range(0, len(x), _BATCH):  # so that memory does not grow with the batch
            y[start : start + _BATCH] = self.function(x[start : start + _BATCH])
        return y

    def classes(self, outputs: Array) -> Array:
        """The class of each row of `outputs`: its name, or else its number."""
        signature = self.signature
        if signature.task == "regress" or outputs.ndim != 2:
            raise KancError("the model regresses, so its outputs have no class. Use them as is.")
        if outputs.shape[1] == 1 and signature.threshold is None:
            raise KancError("one output needs a threshold to give a class. Pass --threshold.")
        numbers = choices(outputs, signature.threshold)
        return np.array(signature.classes)[numbers] if signature.classes else numbers


def interpreted(graph: Graph) -> Runner:
    def run(x: Array) -> Array:
        y = interpret(graph, x)
        with np.errstate(over="ignore"):
            return y.astype(np.float32)

    return Runner(graph.input_shape, graph.output_shape, run, full_signature(graph))
