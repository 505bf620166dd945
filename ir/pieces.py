"""A spline layer's edges as polynomials between its knots."""

from dataclasses import dataclass, replace

import numpy as np

from kanc.ir.arrays import Array
from kanc.ir.basis import Basis
from kanc.ir.evaluators.float64 import features
from kanc.ir.layers import Kan

_TOLERANCE = 1e-5  # of a term, whose largest value is about 1


@dataclass(frozen=True)
class Pieces:
    """On knots[i, p] <= x < knots[i, p + 1], term s of input i is a polynomial in x - knots[i, p].

    Outside the knots it is zero.
    """

    knots: Array  # [in, pieces + 1]
    powers: Array  # [in, pieces, terms, degree + 1], the lowest first


def pieces_of(layer: Kan) -> Pieces | None:
    """None unless the layer's terms are B-splines. They are fitted, and then checked."""
    basis = layer.basis
    if basis is None or basis.mixing is not None or (knots := _knots(basis)) is None:
        return None
    knots = np.broadcast_to(knots, (layer.inputs, knots.shape[1])).astype(np.float64)
    widths, count = np.diff(knots), basis.span
    shares = (1 - np.cos(np.pi * (np.arange(2 * count) + 0.5) / (2 * count))) / 2
    x = knots[:, :-1].T + shares[:, None, None] * widths.T
    values = features(replace(layer, base=None), x)  # [points, pieces, in, terms]
    system = np.vander(shares, count, increasing=True)
    fitted = np.tensordot(np.linalg.pinv(system), values, 1)
    if not np.abs(np.tensordot(system, fitted, 1) - values).max() < _TOLERANCE:
        return None
    units = np.where(widths > 0, widths, np.inf)[..., None, None] ** -np.arange(float(count))
    return Pieces(knots, fitted.transpose(2, 1, 3, 0) * units)


def _knots(basis: Basis) -> Array | None:
    if basis.family != "spline" or basis.starts is None or basis.grid is None:
        return None
    if "t0" not in basis.tables:
        return np.linspace(basis.grid[:, 0], basis.grid[:, 1], basis.terms + basis.span, axis=1)
    shifted = [basis.tables.get(f"t{m}") for m in range(basis.span + 1)]
    if any(table is None for table in shifted):
        return None
    columns = [*basis.starts.T, *(table[:, -1] for table in shifted[1:] if table is not None)]
    return np.stack(np.broadcast_arrays(*columns), 1)
