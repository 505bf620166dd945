"""An array of functions as one expression, with tables for whatever differs between them."""

import numpy as np

from kanc.frontends.tracing.functions import OPS, Functions, filled
from kanc.frontends.tracing.polynomials import as_one_polynomial
from kanc.ir.arrays import Array, collapse
from kanc.ir.expr import ARITY, Expr, X, call, const, horner, var


def express(store: Functions, functions: Array) -> tuple[Expr, dict[str, Array]]:
    """Each table has the rank of `functions`, and broadcasts to it."""
    writer = _Writer(store)
    expr = writer.write(functions)
    if "x" not in (used := expr.variables()):  # an expression must read its input
        expr = call("where", X < X, X, expr)
    return expr, {name: table for name, table in writer.tables.items() if name in used}


class _Writer:
    def __init__(self, store: Functions) -> None:
        self.store = store
        self.tables: dict[str, Array] = {}
        self._written: dict[object, Expr] = {}

    def table(self, values: Array) -> Expr:
        values = collapse(values)
        if values.size == 1:
            return const(values.item())
        self.tables[name := f"c{len(self.tables)}"] = values
        return var(name)

    def write(self, functions: Array) -> Expr:
        functions = self.store.shrunk(functions)
        key = (functions.shape, self.store["digest"][functions].tobytes())
        if key not in self._written:
            self._written[key] = self._write(functions)
        return self._written[key]

    def _write(self, functions: Array) -> Expr:
        store = self.store
        op = OPS[store["op"][functions.flat[0]]]
        if not store.is_op(functions, op).all():
            return self._merge(functions)
        if op in ("x", "const"):
            return X if op == "x" else self.table(store["value"][functions])
        op = "add" if op == "sum" else op
        operands = list(np.moveaxis(store["args"][functions], -1, 0)[: ARITY[op]])
        # Following two unlike operands would write a recurrence out again for each of its steps.
        unlike = sum(np.ptp(store["form"][each]) > 0 for each in operands)
        if unlike > 1 and op != "less":
            return self._merge(functions)
        return _simplified(op, [self.write(each) for each in operands])

    def _merge(self, functions: Array) -> Expr:
        """Functions of unlike forms: as polynomials if they are, or else chosen by a table."""
        forms = self.store["form"][functions]
        first = np.sort(np.unique(forms, return_index=True)[1])
        masks = [forms == forms.flat[place] for place in first]
        parts = [self.write(filled(functions, mask)) for mask in masks]
        if found := as_one_polynomial(parts, masks, self.tables):
            return horner(found[0], [self.table(coefficient) for coefficient in found[1]])
        form = self.table(sum(place * mask for place, mask in enumerate(masks)) + 0.0 * masks[0])
        expr = parts[-1]
        for place in reversed(range(len(parts) - 1)):
            expr = call("where", form < place + 0.5, parts[place], expr)
        return expr


def _is(expr: Expr, value: float) -> bool:
    return expr.op == "const" and expr.value == value


def _simplified(op: str, args: list[Expr]) -> Expr:
    a, b = args[0], args[-1]
    if (op in ("add", "sub") and _is(b, 0)) or (op in ("mul", "div") and _is(b, 1)):
        return a
    if (op == "add" and _is(a, 0)) or (op == "mul" and _is(a, 1)):
        return b
    if op == "less" and _is(a, 0) and b.op == "where" and _is(b.args[1], 1) and _is(b.args[2], 0):
        return b.args[0]
    if op == "mul" and b.op == "sigmoid" and b.args[0] is a:
        return call("silu", a)
    return call(op, *args)
