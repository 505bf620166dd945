"""Bell-shaped terms: Gaussians (FastKAN) and squared products of two ramps (ReLU-KAN)."""

import numpy as np

from kanc.ir.arrays import Array, collapse
from kanc.ir.basis import Basis
from kanc.ir.expr import X, call, var


def gaussian(centres: Array, width: float) -> Basis:
    """exp(-((x - centre) / width)^2) for each of `centres` [terms]."""
    expr = call("exp", (X - var("centre")) ** 2 * (-1 / width**2))
    grid = np.array([[centres.min() - 2 * abs(width), centres.max() + 2 * abs(width)]])
    return Basis("rbf", len(centres), expr, {"centre": centres[None]}, grid)


def relu_bump(low: Array, high: Array, gain: float) -> Basis:
    """(gain relu(x - low) relu(high - x))^2, with `low` and `high` [in or 1, terms]."""
    expr = (call("relu", X - var("low")) * call("relu", var("high") - X)) ** 2 * gain**2
    grid = np.stack([low.min(1), high.max(1)], 1)
    return Basis("relu", low.shape[1], expr, {"low": collapse(low), "high": collapse(high)}, grid)
