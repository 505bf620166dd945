"""One step of each kind of recurrence, as expressions for one hidden unit."""

from collections.abc import Mapping
from dataclasses import dataclass

from kanc.ir.expr import Expr, call, var


@dataclass(frozen=True)
class Cell:
    """For gate n, `xn` is the step's input, and `rn` is the weights times h, plus the bias.

    `updates` gives each state's new value, h first. They are applied from last to first, so h sees
    the new c.
    """

    gates: int
    updates: Mapping[str, Expr]


def _gate(number: int, function: str = "sigmoid") -> Expr:
    return call(function, var(f"x{number}") + var(f"r{number}"))


def _lstm() -> Cell:
    c = var("c")
    return Cell(
        4, {"h": _gate(3) * call("tanh", c), "c": _gate(1) * c + _gate(0) * _gate(2, "tanh")}
    )


def _gru() -> Cell:
    new = call("tanh", var("x2") + _gate(0) * var("r2"))
    return Cell(3, {"h": new + _gate(1) * (var("h") - new)})


CELLS = {
    "lstm": _lstm(),
    "gru": _gru(),
    **{name: Cell(1, {"h": _gate(0, name)}) for name in ("tanh", "relu")},
}
