"""What a model's inputs and outputs mean. It is settled once, and travels in every artifact."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from kanc.ir.arrays import Array, Record, Shape
from kanc.ir.errors import require

TASKS = ("classify", "regress")
_LISTED = 12


@dataclass(frozen=True)
class Port(Record):
    """One of the tensors that a model takes or gives.

    Several lie end to end in the graph's one flat input or output. A lone one has its shape.
    """

    name: str
    shape: tuple[int, ...]  # of a row; empty for one number
    dtype: str = "float32"  # or int64 or bool, which the graph holds as float32


@dataclass(frozen=True, eq=False)
class Signature(Record):
    """Whatever is empty or None is not known."""

    columns: tuple[str, ...] = ()  # a name for each element of a row
    labels: tuple[str, ...] = ()  # the class's column, or a regressor's column for each output
    task: str = ""
    classes: tuple[str, ...] = ()  # in the outputs' order; for one output, below and above
    threshold: float | None = None  # between the classes of one output
    spread: Array | None = None  # [outputs]: what a regressor's errors are measured against
    low: Array | None = None  # [inputs or 1]: the range that the inputs are expected in
    high: Array | None = None
    scaler: str = ""  # the kind inside the graph, which then takes raw rows
    target_scaler: str = ""  # the kind that the graph undoes, giving the targets' own units
    inputs: tuple[Port, ...] = ()  # empty for one float tensor
    outputs: tuple[Port, ...] = ()

    def verify(self, input_shape: Shape, output_shape: Shape) -> None:
        inputs, outputs = math.prod(input_shape), math.prod(output_shape)
        require(len(self.columns) in (0, inputs), f"the signature needs {inputs} column names")
        require(self.task in ("", *TASKS), f"unknown task {self.task}")
        require(len(self.classes) in (0, max(outputs, 2)), "the classes do not fit the outputs")
        require(self.threshold is None or math.isfinite(self.threshold), "bad threshold")
        require(self.spread is None or self.spread.shape == (outputs,), "the spread is misshapen")
        ends = {None if end is None else end.shape for end in (self.low, self.high)}
        require(ends in ({None}, {(1,)}, {(inputs,)}), "the expected range is misshapen")

    def known(self) -> dict[str, Any]:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {
            name: value
            for name, value in values
            if value is not None and (isinstance(value, np.ndarray) or value not in ("", ()))
        }

    def to_json(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return [float(text) for text in value.astype(str)]  # in float32's few digits
            return list(value) if isinstance(value, tuple) else value

        return {name: plain(value) for name, value in self.known().items()}

    @classmethod
    def from_json(cls, found: Mapping[str, Any]) -> "Signature":
        def typed(name: str, value: Any) -> Any:
            if name in ("spread", "low", "high"):
                return np.array(value, np.float32)
            return tuple(map(str, value)) if isinstance(value, list) else value

        return cls(**{f.name: typed(f.name, found[f.name]) for f in fields(cls) if f.name in found})

    def output_names(self, count: int) -> list[str]:
        if self.task != "classify" and len(self.labels) == count:
            return list(self.labels)
        if len(self.classes) == count:
            return list(self.classes)
        return [f"output {n}" for n in range(count)] if count > 1 else ["output"]

    def summary(self, most: int = _LISTED) -> list[tuple[str, str]]:
        """A few lines for people, each with its heading."""
        lines = {
            "columns": listed(self.columns, most),
            "scaler": self.scaler and f"{self.scaler}, inside the model: give it raw rows",
            "task": self.task,
            "classes": listed(self.classes, most),
            "threshold": "" if self.threshold is None else f"{self.threshold:g}",
            "labels": listed(self.labels, most),
            "target scaler": self.target_scaler
            and f"{self.target_scaler}, undone inside the model",
        }
        if self.low is not None and self.high is not None:
            lines["inputs expected"] = f"from {self.low.min():.4g} to {self.high.max():.4g}"
        return [(heading, text) for heading, text in lines.items() if text]


def listed(names: Sequence[str], most: int = _LISTED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
