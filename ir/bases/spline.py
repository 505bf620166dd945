"""B-splines of any order, on even or uneven knots. They are zero outside the knots."""

import math

import numpy as np

from kanc.ir.arrays import Array, collapse
from kanc.ir.basis import Basis
from kanc.ir.errors import require
from kanc.ir.expr import Expr, X, call, horner, var

_HIGHEST_CLOSED_FORM = 7  # above it, the alternating sum cancels too much for float32


def even_knots(intervals: int, order: int, low: float = -1.0, high: float = 1.0) -> Array:
    """[1, knots]: `intervals` steps from `low` to `high`, extended by `order` on each side."""
    return low + (high - low) / intervals * np.arange(-order, intervals + order + 1.0)[None]


def bspline(knots: Array, order: int) -> Basis:
    """The B-splines of degree `order` on `knots` [in or 1, terms + order + 1].

    Where knots repeat, a function whose recursion would divide by zero is zero, as in pykan.
    """
    knots = np.asarray(knots, np.float64)
    terms = knots.shape[1] - order - 1
    require(order >= 0 and terms >= 1, f"{knots.shape[1]} knots are too few for order {order}")
    require((np.diff(knots) >= 0).all(), "the knots are not in ascending order")
    if (knots == knots[:1]).all():
        knots = knots[:1]
    closed = 1 <= order <= _HIGHEST_CLOSED_FORM and _is_even(knots)
    expr, tables = _closed_form(knots, order) if closed else _pieces(knots, order)
    tables = {name: collapse(table) for name, table in tables.items()}
    return Basis("spline", terms, expr, tables, knots[:, [0, -1]], knots[:, :terms], order + 1)


def _is_even(knots: Array) -> bool:
    """Even to float32 rounding. Knots that were rounded to float16 are not."""
    even = np.linspace(knots[:, 0], knots[:, -1], knots.shape[1], axis=1)
    step = even[:, 1] - even[:, 0]
    rounding = 4 * np.finfo(np.float32).eps * np.abs(knots).max(1)
    error = np.abs(knots - even).max(1)
    return bool(((step > 0) & (error <= np.minimum(rounding, 1e-5 * step))).all())


def _closed_form(knots: Array, order: int) -> tuple[Expr, dict[str, Array]]:
    """The sum over m of (-1)^m C(order+1, m) relu(reach - m - t)^order / order!.

    t is the distance from the term's centre in steps, and reach is half its support. Each
    coefficient moves inside its power, scaled so that the operand stays within [0, 1]: a whole
    summand is then one `ramp` and one power.
    """
    reach = (order + 1) / 2
    step = (knots[:, -1:] - knots[:, :1]) / (knots.shape[1] - 1)
    tables = {"centre": knots[:, :1] + step * (reach + np.arange(knots.shape[1] - order - 1))}
    distance, rate = call("abs", X - var("centre")), 1 / step[0, 0]
    if (step != step[0]).any():
        tables["rate"] = 1 / step
        distance, rate = distance * var("rate"), 1.0
    roots = [math.comb(order + 1, m) ** (1 / order) for m in range(math.ceil(reach))]
    peak = max(root * (reach - m) for m, root in enumerate(roots))
    total, *rest = [
        call("ramp", distance, -rate * root / peak, (reach - m) * root / peak) ** order
        for m, root in enumerate(roots)
    ]
    for m, summand in enumerate(rest, 1):
        total = total - summand if m % 2 else total + summand
    return total * (peak**order / math.factorial(order)), tables


def _pieces(knots: Array, order: int) -> tuple[Expr, dict[str, Array]]:
    """Each term as the sum of how much it has changed over each of its intervals.

    Clamping x to an interval costs far less than selecting a piece by comparisons, which
    ONNX Runtime does not vectorize.
    """
    terms = knots.shape[1] - order - 1
    local = [knots[:, m : m + terms] for m in range(order + 2)]
    tables = {"end": local[-1]}
    if order == 0:
        inside = call("where", var("end") > X, 1, 0)
        return call("where", var("t0") > X, 0, inside), tables | {"t0": local[0]}
    changes = []
    for m in range(order + 1):
        width, piece = local[m + 1] - local[m], _piece(local, m)
        tables |= {f"t{m}": local[m], f"rate{m}": 1 / np.where(width > 0, width, np.inf)}
        powers = {f"c{m}_{power}": piece[power] * width**power for power in range(1, order + 1)}
        tables |= powers
        u = call("ramp", (X - var(f"t{m}")) * var(f"rate{m}"), 1, 0)
        changes.append(horner(u, [var(name) for name in powers]) * u)
    # Past the last knot the changes cancel only to rounding. A steep ramp makes that exactly zero.
    return sum(changes[1:], changes[0]) * call("ramp", var("end") - X, 1e30, 0), tables


def _piece(local: list[Array], m: int) -> Array:
    """[power, in, terms]: each term on its interval m, in powers of x minus the interval's start.

    This is the Cox-de Boor recursion, run on polynomials.
    """
    order = len(local) - 2
    level = np.zeros((order + 1, order + 1, *local[0].shape))
    level[m, 0] = 1
    for degree in range(1, order + 1):
        for j in range(order + 1 - degree):
            rise, fall = local[j + degree] - local[j], local[j + degree + 1] - local[j + 1]
            sound = (rise > 0) & (fall > 0)
            up = level[j] * sound / np.where(sound, rise, 1)
            down = level[j + 1] * sound / np.where(sound, fall, 1)
            level[j] = up * (local[m] - local[j]) + down * (local[j + degree + 1] - local[m])
            level[j, 1:] += (up - down)[:-1]
    return np.asarray(level[0])
