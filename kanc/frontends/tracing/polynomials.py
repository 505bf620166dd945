"""Terms that a recurrence made, as one polynomial with a table for each coefficient.

Only kept terms are then ever evaluated, where the recurrence would need all those before them.
"""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

import numpy as np

from kanc.ir.arrays import Array
from kanc.ir.expr import Expr

Polynomial = list[Array]  # its coefficients, lowest power first

_HIGHEST = 12
_MOST_CANCELLATION = 120  # which loses seven of float32's bits
_FARTHEST_ROOT = 10


def as_one_polynomial(
    parts: Sequence[Expr], masks: Sequence[Array], tables: Mapping[str, Array]
) -> tuple[Expr, Polynomial] | None:
    """Their one variable, and the coefficients that give each of `parts` where its mask is set."""
    reader = _Reader(tables)
    found = [reader.read(part) for part in parts]
    if len(reader.variables) != 1 or max(map(len, found)) > _HIGHEST + 1:
        return None
    powers = zip_longest(*found, fillvalue=np.zeros(()))
    coefficients = np.array(
        [sum(c * m for c, m in zip(each, masks, strict=True)) for each in powers]
    )
    return (reader.variables[0], list(coefficients)) if _is_stable(coefficients) else None


class _Reader:
    def __init__(self, tables: Mapping[str, Array]) -> None:
        self.tables = tables
        self.variables: list[Expr] = []
        self._read: dict[Expr, Polynomial] = {}

    def read(self, expr: Expr) -> Polynomial:
        if expr not in self._read:
            self._read[expr] = self._convert(expr)[: _HIGHEST + 2]
        return self._read[expr]

    def _convert(self, expr: Expr) -> Polynomial:
        op = expr.op
        if op == "const" or expr.name in self.tables:
            return [np.asarray(self.tables.get(expr.name, expr.value), np.float64)]
        if op == "div" and "x" not in expr.args[1].variables():
            return [c / self.read(expr.args[1])[0] for c in self.read(expr.args[0])]
        if op not in ("add", "sub", "neg", "mul", "square", "cube"):
            self.variables.append(expr)
            return [np.zeros(()), np.ones(())]
        a, b = self.read(expr.args[0]), self.read(expr.args[-1])
        if op in ("mul", "square", "cube"):
            return _times(_times(a, a) if op == "cube" else a, b)
        pairs = zip_longest([] if op == "neg" else a, b, fillvalue=np.zeros(()))
        return [p + q if op == "add" else p - q for p, q in pairs]


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    product = [np.zeros(())] * (len(a) + len(b) - 1)
    for i, p in enumerate(a):
        for j, q in enumerate(b):
            product[i + j] = product[i + j] + p * q
    return product


def _is_stable(coefficients: Array) -> bool:
    """Whether powers add up without much cancellation, on the ranges that a squashing gives."""
    flat = coefficients.reshape(len(coefficients), -1)
    flat = flat[:, flat.any(0)]
    for low in (-1, 0):
        values = np.vander(np.linspace(low, 1, 33), len(flat), increasing=True) @ flat
        if (np.abs(flat).sum(0) > _MOST_CANCELLATION * np.abs(values).max(0)).any():
            return False
    degree = len(flat) - 1 - (flat[::-1] != 0).argmax(0)
    below = (degree - np.arange(len(flat))[:, None]).clip(min=1)
    reach = np.abs(flat / flat[degree, np.arange(flat.shape[1])]) ** (1 / below)  # Fujiwara's bound
    return bool((2 * reach <= _FARTHEST_ROOT).all())
