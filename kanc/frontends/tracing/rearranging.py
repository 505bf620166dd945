"""Any selection of a value's elements, as takes, a transpose and reshapes."""

import math

import numpy as np

from kanc.frontends.value import Value
from kanc.ir import ops
from kanc.ir.arrays import Array, Shape, collapse
from kanc.ir.limits import MAX_RANK


def rearranged(x: Value, positions: Array) -> Value:
    """The elements of `x` at the flat `positions`, taken by whole axes where possible."""
    shape = positions.shape
    if np.array_equal(positions.ravel(), np.arange(math.prod(x.shape))):
        return x.reshape(shape)
    fine = tuple(n for axis in range(len(shape)) for n in _factors(positions, axis))
    positions = positions.reshape((fine if len(fine) <= MAX_RANK else shape) or (1,))
    sizes = list(x.shape)
    while True:  # join axes of x until each axis of the result moves along just one of them
        places = [collapse(along) for along in np.unravel_index(positions, sizes)]
        movers = [
            [a for a, along in enumerate(places) if along.shape[axis] > 1]
            for axis in range(positions.ndim)
        ]
        shared = next((axes for axes in movers if len(axes) > 1), None)
        if shared is None:
            break
        sizes[shared[0] : shared[-1] + 1] = [math.prod(sizes[shared[0] : shared[-1] + 1])]
    x = x.reshape(tuple(sizes))
    for axis in sorted(range(len(sizes)), key=lambda a: places[a].size / sizes[a]):
        x = x.take(axis, places[axis].ravel())
    order = sorted((a for a, axes in enumerate(movers) if axes), key=lambda a: movers[a][0])
    if order != sorted(order):
        x = x.reshape(tuple(positions.shape[a] for a in order))
        x = x.then(ops.Transpose(tuple(np.argsort(order).tolist())), part="transpose")
    if repeated := [a for a, n in enumerate(positions.shape) if n > 1 and not movers[a]]:
        x = x.reshape(tuple(1 if a in repeated else n for a, n in enumerate(positions.shape)))
        for axis in repeated:
            x = x.take(axis, np.zeros(positions.shape[axis], int))
    return x.reshape(shape)


def _factors(positions: Array, axis: int) -> Shape:
    """The sizes of the axes that were flattened into `axis`, as far as its steps show them."""
    line = np.moveaxis(positions, axis, 0).reshape(positions.shape[axis], -1)
    sizes: list[int] = []
    while len(line) > 1:
        steps = np.diff(line[:, 0])
        run = int(np.argmax(steps != steps[0])) + 1 if (steps != steps[0]).any() else len(line)
        runs = line.reshape(-1, run, line.shape[1]) if len(line) % run == 0 else None
        if runs is None or (runs - runs[:, :1] != runs[:1] - runs[:1, :1]).any():
            return (len(line), *sizes)
        sizes.insert(0, run)
        line = runs[:, 0]
    return tuple(sizes)
