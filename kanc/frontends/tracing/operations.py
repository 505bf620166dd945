"""Torch's functions and tensor methods by name, each as a function of graph values."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kanc.frontends import functional, pooling
from kanc.frontends.value import Value, concat
from kanc.ir import ops
from kanc.ir.activations import ACTIVATIONS
from kanc.ir.arrays import Array, collapse
from kanc.ir.errors import KancError
from kanc.ir.expr import Expr, X, Y, call, const, var

Operand = Value | Array | float


def _apply(label: str, combine: Callable[..., Expr], *operands: Operand) -> Value:
    """A function of one or two operands, of which one may be a constant."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    rank = len(values[0].shape)
    if len({(value.folded, len(value.shape)) for value in values}) > 1:
        raise KancError(
            "it broadcasts across the batch axis. Give both operands the same number of axes."
        )
    names, tables, exprs = iter((X, Y)), {}, []
    for operand in operands:
        if isinstance(operand, Value):
            exprs.append(next(names))
            continue
        table = collapse(np.asarray(operand, np.float64))
        table = table.reshape((1,) * (rank + 1 - table.ndim) + table.shape)
        if table.ndim > rank + 1 or table.shape[0] > 1 or (values[0].folded and table.shape[1] > 1):
            raise KancError(
                "its constant operand differs from row to row, which ties it to one batch"
            )
        shape = np.shape(operand)[-rank:]
        tables["c"] = (
            np.broadcast_to(table[0], (1,) * (rank - len(shape)) + shape)
            if not values[0].folded
            else table[0]
        )
        exprs.append(var("c") if table.size > 1 or np.size(operand) > 1 else const(table.item()))
    expr = combine(*exprs)
    tables = {name: table for name, table in tables.items() if name in expr.variables()}
    x = values[0]
    for axis, size in enumerate(tables["c"].shape if tables else ()):
        if size > x.shape[axis] == 1:  # the IR's output takes its shape from the inputs alone
            x = x.take(axis, np.zeros(size, int))
    return x.then(ops.Pointwise(label, expr, tables), *values[1:])


def _sum(label: str, sign: int, input: Operand, other: Operand, alpha: float = 1) -> Value:
    if alpha != 1:
        other = (
            _apply("mul", operator.mul, other, alpha) if isinstance(other, Value) else other * alpha
        )
    return _apply(label, operator.add if sign > 0 else operator.sub, input, other)


def _power(input: Value, exponent: float) -> Value:
    doubled = 2 * float(exponent)
    if not doubled.is_integer() or not doubled:
        raise KancError(f"the power {exponent} is not supported. Whole and half powers are.")
    whole = abs(int(doubled))
    expr = call("sqrt", X) ** whole if whole % 2 else X ** (whole // 2)
    return input.map(expr if exponent > 0 else 1 / expr, "pow")


def _clamp(input: Value, min: Operand | None = None, max: Operand | None = None) -> Value:
    input = input if min is None else _apply("max", partial(call, "max"), input, min)
    return input if max is None else _apply("min", partial(call, "min"), input, max)


def _activation(name: str, parameters: int, input: Value, *args: Any, **kwargs: Any) -> Value:
    return input.map(ACTIVATIONS[name](*args[:parameters], **kwargs), name)


def _join(tensors: Sequence[Value], dim: int = 0) -> Value:
    return concat(list(tensors), tensors[0].axis(dim))


def _stack(tensors: Sequence[Value], dim: int = 0) -> Value:
    first = tensors[0]
    rank = len(first.shape) + (not first.folded)
    axis = dim % (rank + 1) - (not first.folded)
    if dim % (rank + 1) == 0:
        raise KancError("it stacks in front of the batch axis. Keep the batch on axis 0.")
    return concat([x.reshape((*x.shape[:axis], 1, *x.shape[axis:])) for x in tensors], axis)


def _max(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    if isinstance(dim, Value | np.ndarray):
        return _apply("max", partial(call, "max"), input, dim)
    return pooling.reduce("max", input, dim, keepdim)


def _dropout(input: Value, p: float = 0.5, training: bool = True, *_: object) -> Value:
    if training and p:
        raise KancError("this dropout stays on in evaluation mode. Pass it training=self.training.")
    return input


def _cast(input: Value, *args: Any, **kwargs: Any) -> Value:
    if any(not getattr(item, "is_floating_point", True) for item in (*args, *kwargs.values())):
        raise KancError("a cast to an integer type is not supported")
    return input


def _matmul(input: Value, other: Array) -> Value:
    if other.ndim > 2:
        raise TypeError
    return functional.linear(input, np.atleast_2d(other.T))


_SPELLINGS = {"leaky_relu": "leakyrelu", "log_sigmoid": "logsigmoid"}
_PARAMETERS = {"leakyrelu": 1, "elu": 1, "celu": 1, "softplus": 2, "hardtanh": 2, "gelu": 1}
_FUNCTIONS = ("neg", "abs", "sign", "square", "sqrt", "exp", "log", "erf", "sin", "cos", "tan")
_INVERSES = {prefix + f: f"a{f}" for prefix in ("a", "arc") for f in ("sin", "cos", "tan", "tanh")}
_DROPOUTS = ("dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout")
_UNCHANGED = (
    "contiguous",
    "clone",
    "detach",
    "float",
    "double",
    "cpu",
    "to",
    "type",
    "type_as",
    "pos",
)

OPERATIONS: dict[str, Callable[..., Value]] = {
    **{
        spelling: partial(_activation, name, _PARAMETERS.get(name, 0))
        for spelling, name in ({name: name for name in ACTIVATIONS} | _SPELLINGS).items()
    },
    **{
        spelling: partial(_apply, name, partial(call, name))
        for spelling, name in ({name: name for name in _FUNCTIONS} | _INVERSES).items()
    },
    **dict.fromkeys(_DROPOUTS, _dropout),
    **dict.fromkeys(_UNCHANGED, _cast),
    **dict.fromkeys(("cat", "concat", "concatenate"), _join),
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("conv1d", "conv2d"), functional.conv),
    **dict.fromkeys(("matmul", "mm"), _matmul),
    **dict.fromkeys(("add", "radd"), partial(_sum, "add", 1)),
    **dict.fromkeys(("mul", "rmul", "multiply"), partial(_apply, "mul", operator.mul)),
    **dict.fromkeys(("div", "truediv", "true_divide"), partial(_apply, "div", operator.truediv)),
    **{name: getattr(functional, name) for name in ("linear", "pad", "prelu", "softmax")},
    **{
        f"{n}_norm": getattr(functional, f"{n}_norm")
        for n in ("layer", "batch", "instance", "group")
    },
    **{f"max_pool{n}d": partial(pooling.max_pool, n) for n in (1, 2)},
    **{f"avg_pool{n}d": partial(pooling.avg_pool, n) for n in (1, 2)},
    **{f"adaptive_avg_pool{n}d": partial(pooling.adaptive_pool, "mean", n) for n in (1, 2)},
    **{f"adaptive_max_pool{n}d": partial(pooling.adaptive_pool, "max", n) for n in (1, 2)},
    "sub": partial(_sum, "sub", -1),
    "maximum": partial(_apply, "max", partial(call, "max")),
    "minimum": partial(_apply, "min", partial(call, "min")),
    "pow": _power,
    "rsqrt": partial(_power, exponent=-0.5),
    "reciprocal": partial(_power, exponent=-1),
    "clamp_min": _clamp,
    "clamp_max": lambda input, max: _clamp(input, None, max),
    "log_softmax": partial(functional.softmax, log=True),
    "stack": _stack,
    "mean": partial(pooling.reduce, "mean"),
    "sum": partial(pooling.reduce, "sum"),
    "amax": partial(pooling.reduce, "max"),
    "max": _max,
}
