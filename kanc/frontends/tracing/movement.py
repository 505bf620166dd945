"""Operations that only move elements. Running one on a tensor of positions shows what it does."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from kanc.frontends.value import Value
from kanc.ir import ops
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError

MOVES = {
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "view_as", "reshape_as"),
    *("permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t", "getattr"),
    *("getitem", "narrow", "select", "index_select", "chunk", "split", "tensor_split", "unbind"),
    *("flip", "roll", "expand", "expand_as", "repeat", "repeat_interleave", "tile"),
    *("pixel_shuffle", "pixel_unshuffle", "channel_shuffle"),
}
_MIXES_ROWS = "it moves the batch axis or mixes rows. Keep the batch on axis 0."


def reshaped(x: Value, shape: Shape, batch: int) -> Value:
    """`x` as a tensor of torch's `shape`, whose axis 0 may hold more than the batch."""
    if not shape or shape[0] % batch or math.prod(shape) != batch * math.prod(x.shape):
        raise KancError(_MIXES_ROWS)
    folded = shape[0] != batch or len(shape) == 1
    return replace(x.reshape((shape[0] // batch,) * folded + shape[1:]), folded=folded)


def move(node: fx.Node, name: str, x: Any, batch: int) -> Value | tuple[Value, ...]:
    source = node.args[0]
    if not isinstance(source, fx.Node) or (
        len(node.all_input_nodes) > 1 and not name.endswith("_as")
    ):
        raise KancError(f"{name} takes an index that depends on the input, which is not supported")
    size = math.prod(x.shape)
    positions = torch.arange(batch * size).reshape(source.meta["shape"])
    rest: Any = fx.node.map_arg((node.args[1:], node.kwargs), lambda other: other.meta["value"])
    if isinstance(node.target, str):
        moved = getattr(positions, node.target)(*rest[0], **rest[1])
    else:
        moved = node.target(positions, *rest[0], **rest[1])

    def follow(result: Tensor) -> Value:
        shape = tuple(result.shape)
        if not shape or shape[0] % batch:
            raise KancError(_MIXES_ROWS)
        rows = result.reshape(batch, -1).numpy() - size * np.arange(batch)[:, None]
        if (rows != rows[0]).any():
            raise KancError(_MIXES_ROWS)
        return reshaped(_rearranged(x, rows[0]), shape, batch)

    return follow(moved) if isinstance(moved, Tensor) else tuple(map(follow, moved))


def _rearranged(x: Value, positions: Array) -> Value:
    """The elements of `x` at the flat `positions`, taken by whole axes where possible."""
    coordinates = np.unravel_index(positions, x.shape)
    firsts = [np.sort(np.unique(along, return_index=True)[1]) for along in coordinates]
    taken = [along[first] for along, first in zip(coordinates, firsts, strict=True)]
    order = tuple(range(len(x.shape)))
    strides = [-int(first[1]) if len(first) > 1 else 0 for first in firsts]
    block = np.arange(math.prod(x.shape)).reshape(x.shape)[np.ix_(*taken)]
    for candidate in (order, tuple(sorted(order, key=strides.__getitem__))):
        if np.array_equal(block.transpose(candidate).ravel(), positions):
            for axis, index in enumerate(taken):
                x = x.take(axis, index)
            return x if candidate == order else x.then(ops.Transpose(candidate))
    return x.reshape((math.prod(x.shape),)).take(0, positions)
