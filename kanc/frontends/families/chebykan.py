"""SynodicMonth/ChebyKAN."""

from kanc.frontends.families import axes_of, family
from kanc.frontends.part import Part
from kanc.frontends.value import Value
from kanc.ir.bases.polynomial import chebyshev
from kanc.ir.layers import kan


@family("ChebyKAN", "cheby_coeffs", widths=axes_of("cheby_coeffs", 0, 1))
def dense(part: Part, x: Value) -> Value:
    coef = part.tensor("cheby_coeffs", -1, -1, -1).swapaxes(0, 1)
    part.optional("arange", coef.shape[2])
    return x.then(kan(chebyshev(coef.shape[2] - 1), coef))
