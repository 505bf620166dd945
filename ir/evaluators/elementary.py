"""Transcendental functions rewritten as float32 arithmetic.

The result vectorizes where libm does not, and gives the same bits in NumPy, C and HLS. Each is
within a few float32 roundings of the function's size, or of 1.
"""

import math
from collections.abc import Callable

from kanc.ir.expr import Expr, call, const, horner

# Adding this rounds a float32 to a whole number, and leaves that number in its low bits.
ROUNDER = 1.5 * 2**23


def _exp(x: Expr) -> Expr:
    x = call("min", call("max", x, -87), 88)
    shifted = x * (1 / math.log(2)) + ROUNDER
    n = shifted - ROUNDER
    rest = x - n * 0.693359375 - n * (math.log(2) - 0.693359375)  # the first product is exact
    series = horner(rest, [const(1 / math.factorial(power)) for power in range(7)])
    return series * call("pow2", shifted)  # 2^n, from the low bits


def _sin(x: Expr, quarter_turns: int = 0) -> Expr:
    n = x * (1 / math.pi) + quarter_turns / 2 + ROUNDER - ROUNDER
    turns = n - quarter_turns / 2 if quarter_turns else n
    parts = (3.140625, 9.67502593994140625e-4)  # of pi, short enough to multiply exactly
    rest = x - turns * parts[0] - turns * parts[1] - turns * (math.pi - sum(parts))
    odd = call("abs", n - (n * 0.5 + ROUNDER - ROUNDER) * 2)
    series = horner(rest**2, [const((-1) ** k / math.factorial(2 * k + 1)) for k in range(6)])
    return call("min", call("max", series * rest * (1 - odd * 2), -1), 1)


def _erf(x: Expr) -> Expr:
    """Abramowitz and Stegun, formula 7.1.26."""
    t = 1 / (call("abs", x) * 0.3275911 + 1)
    series = (0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429)
    return call("sign", x) * (1 - horner(t, [const(c) for c in series]) * t * _exp(-(x**2)))


_REWRITES: dict[str, Callable[[Expr], Expr]] = {
    "exp": _exp,
    "sigmoid": lambda x: 1 / (_exp(-x) + 1),
    "silu": lambda x: x / (_exp(-x) + 1),
    "tanh": lambda x: 1 - 2 / (_exp(x * 2) + 1),
    "erf": _erf,
    "sin": _sin,
    "cos": lambda x: _sin(x, 1),
}
# Too rare to rewrite. Computed in float64 and rounded, they too agree in all but a freak case.
LIBRARY = ("log", "tan", "asin", "acos", "atan", "atanh", "pow")


def elementary(expr: Expr) -> Expr:
    new: dict[Expr, Expr] = {}
    for step in expr.steps():
        args = tuple(new[arg] for arg in step.args)
        if step.op in _REWRITES:
            new[step] = _REWRITES[step.op](*args)
        else:
            new[step] = Expr(step.op, args) if args else step
    return new[expr]
