"""Prove that a graph computes what a live module computes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from kanc.frontends.tracing.copying import working_copy
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Graph

TOLERANCE = 1e-4
_SPREADS = (0.3, 0.6, 1.0, 1.0, 2.0, 5.0)


def off_grid(shape: Shape) -> Array:
    """Rows on the usual grids, at their ends and far outside them. They prove; they never fit."""
    rng = np.random.default_rng(0)
    rows = [rng.normal(0, spread, shape) for spread in _SPREADS]
    return np.array([*rows, rng.uniform(0, 1, shape), rng.uniform(-1, 1, shape)], np.float32)


def run_live(function: Callable[..., Any], x: Array) -> Array:
    y = function(torch.from_numpy(x.copy()))
    return np.asarray((y[0] if isinstance(y, tuple) else y).detach().numpy()).reshape(len(x), -1)


def prove(graph: Graph, live: Callable[..., Any], x: Array, failure: str, remedy: str) -> None:
    ours = interpret(graph, x).reshape(len(x), -1)
    try:
        error = _error(ours, run_live(live, x))
        if error > TOLERANCE:  # perhaps it is the live float32 pass that is imprecise
            error = min(error, _error_in_float64(ours, live, x))
    except Exception as cause:  # the user's code can raise anything
        raise KancError(f"{failure}: on {len(x)} rows it raises {cause!r}. {remedy}") from None
    if error > TOLERANCE:
        raise KancError(f"{failure} (relative error {error:.1e}). {remedy}")


def _error_in_float64(ours: Array, live: Any, x: Array) -> float:
    module = working_copy(live if isinstance(live, nn.Module) else live.__self__).double()
    try:
        return _error(ours, run_live(module, x.astype(np.float64)))
    except RuntimeError:  # it makes float32 tensors of its own
        return np.inf


def _error(ours: Array, theirs: Array) -> float:
    """The largest error, relative to the row's largest output or to a typical row's."""
    if ours.shape != theirs.shape:
        return np.inf
    sound = np.isfinite(theirs).all(1)
    if not sound.any():
        return np.inf if np.isfinite(ours).all() else 0.0
    size = np.abs(theirs[sound]).max(1)
    errors = np.abs(ours - theirs)[sound].max(1) / size.clip(min=max(np.median(size), 1e-30))
    return float(np.nan_to_num(errors, nan=np.inf).max())
