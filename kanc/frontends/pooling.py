"""Torch's pooling functions on graph values.

The IR pools plain windows only. Padding, dilation, ceil mode and uneven adaptive windows are
spelled out first: a `Take` lays each window's members side by side, with weights for a mean.
"""

from collections.abc import Sequence

import numpy as np

from kanc.frontends.functional import Sizes, per_axis, spatial_axes
from kanc.frontends.value import Value
from kanc.ir import ops
from kanc.ir.arrays import Array, along
from kanc.ir.errors import KancError
from kanc.ir.expr import X, var


def _pool(x: Value, kind: str, windows: list[tuple[Array, Array]]) -> Value:
    """`windows` has, for each spatial axis, the members and their weights, both [out, taps].

    A weight of 0 marks a member that does not count.
    """
    kernel, stride = [1], [1]
    for axis, (members, weights) in enumerate(windows, 1):
        count, taps = members.shape
        step = int(members[1, 0] - members[0, 0]) if count > 1 else x.shape[axis]
        plain = np.arange(count)[:, None] * step + np.arange(taps)
        regular = step > 0 and np.array_equal(members, plain) and np.allclose(weights, 1 / taps)
        if not regular or (x.shape[axis] - taps) // step + 1 != count:
            inside = members[np.arange(count), (weights > 0).argmax(1), None]
            x, step = x.take(axis, np.where(weights > 0, members, inside).ravel()), taps
            if kind == "mean":
                table = along(weights.ravel() * taps, axis, len(x.shape))
                x = x.then(ops.Pointwise("weigh", X * var("share"), {"share": table}), part="weigh")
        kernel.append(taps)
        stride.append(step if count > 1 else taps)
    return x.then(ops.Pool(kind, tuple(kernel), tuple(stride)))


def _sliding(
    x: Value,
    axes: int,
    kernel: Sizes,
    stride: Sizes | None,
    padding: Sizes,
    dilation: Sizes,
    ceil: bool,
) -> list[tuple[Array, Array, Array]]:
    """For each axis: the members, those inside the input, and those inside its padding too."""
    spatial_axes(x, axes)
    settings = [per_axis(value, axes) for value in (kernel, stride or kernel, padding, dilation)]
    found = []
    for size, taps, step, border, gap in zip(x.shape[1:], *settings, strict=True):
        room = size + 2 * border - gap * (taps - 1) - 1
        count = (room + (step - 1) * ceil) // step + 1
        count -= (count - 1) * step >= size + border
        if count < 1:
            raise KancError(f"its window does not fit rows of {x.shape}. Check --input-shape.")
        members = np.arange(count)[:, None] * step - border + np.arange(taps) * gap
        found.append((members, (members >= 0) & (members < size), members < size + border))
    return found


def max_pool(
    axes: int,
    input: Value,
    kernel_size: Sizes,
    stride: Sizes | None = None,
    padding: Sizes = 0,
    dilation: Sizes = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Value:
    if return_indices:
        raise KancError("pooling with return_indices is not supported")
    windows = _sliding(input, axes, kernel_size, stride, padding, dilation, ceil_mode)
    return _pool(input, "max", [(at, inside / at.shape[1]) for at, inside, _ in windows])


def avg_pool(
    axes: int,
    input: Value,
    kernel_size: Sizes,
    stride: Sizes | None = None,
    padding: Sizes = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Value:
    windows = []
    for members, inside, padded in _sliding(
        input, axes, kernel_size, stride, padding, 1, ceil_mode
    ):
        counted = (padded if count_include_pad else inside).sum(1, keepdims=True)
        divisor = divisor_override ** (1 / axes) if divisor_override else counted
        windows.append((members, inside / divisor))
    return _pool(input, "mean", windows)


def adaptive_pool(
    kind: str,
    axes: int,
    input: Value,
    output_size: int | Sequence[int | None],
    return_indices: bool = False,
) -> Value:
    if return_indices:
        raise KancError("pooling with return_indices is not supported")
    spatial_axes(input, axes)
    counts = output_size if isinstance(output_size, Sequence) else [output_size] * axes
    windows = []
    for size, wanted in zip(input.shape[1:], counts, strict=True):
        count = wanted or size
        places = np.arange(count)[:, None]
        start, stop = places * size // count, -(-(places + 1) * size // count)
        members = start + np.arange((stop - start).max())
        windows.append((members, (members < stop) / (stop - start)))
    return _pool(input, kind, windows)


def reduce(kind: str, input: Value, dim: Sizes | None = None, keepdim: bool = False) -> Value:
    """mean, sum or max over whole axes."""
    axes = {input.axis(d) for d in np.atleast_1d(0 if dim is None else dim).tolist()}
    kernel = tuple(size if axis in axes else 1 for axis, size in enumerate(input.shape))
    x = input.then(ops.Pool("max" if kind == "max" else "mean", kernel, kernel))
    if kind == "sum":
        x = x.map(X * int(np.prod(kernel)), "scale", "scale")
    rest = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    return x if keepdim else x.reshape(rest or (1,))
