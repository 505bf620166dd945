"""Integer layers in ONNX: Gather from tables of bytes, then MatMulInteger or ConvInteger."""

import numpy as np
from onnx import TensorProto

from kanc.backends.onnx.writer import Writer
from kanc.ir.arrays import Array, Shape, along, collapse
from kanc.ir.integer import IntegerForm
from kanc.ir.layers import Branch, Kan

_LIMB = 128  # wide features are multiplied 7 bits at a time, which no CPU saturates on


def lower_integer(
    writer: Writer, layer: Kan, form: IntegerForm, inputs: list[str], shape: Shape
) -> str:
    row = shape if layer.window else shape[-1:]
    codes = [
        _codes(writer, form, x if row == shape else writer.reshape(x, row), n, row)
        for n, x in enumerate(inputs)
    ]
    total = None
    for branch in layer.branches():
        part = _branch(writer, layer, form, branch, codes[branch.operand], row)
        if branch.slots.start < layer.first_term and form.base_shift:
            part = writer.op("Mul", part, _whole(1 << form.base_shift))
        total = part if total is None else writer.op("Add", total, part)
    y = writer.op("Cast", str(total), to=TensorProto.FLOAT)
    y = writer.op(
        "Add",
        writer.op("Mul", y, along(layer.rescale(), 0, len(row))),
        along(layer.bias, 0, len(row)),
    )
    return y if row == shape else writer.reshape(y, (*shape[:-1], layer.outputs))


def _whole(values: Array | int) -> Array:
    return np.asarray(values, np.int32)


def _codes(writer: Writer, form: IntegerForm, x: str, operand: int, row: Shape) -> str:
    low, rate = (collapse(along(table[operand], 0, len(row))) for table in (form.low, form.rate))
    place = writer.op("Mul", writer.op("Sub", x, low), rate)
    if form.bits == 8:
        return writer.op(
            "Cast",
            writer.op("QuantizeLinear", place, 1.0, np.array(0, np.uint8)),
            to=TensorProto.INT32,
        )
    rounded = writer.op("Round", writer.op("Clip", place, 0.0, float(form.top)))
    # The second clip is for NaN, which would otherwise index outside the table.
    return writer.op(
        "Clip", writer.op("Cast", rounded, to=TensorProto.INT32), _whole(0), _whole(form.top)
    )


def _branch(
    writer: Writer, layer: Kan, form: IntegerForm, branch: Branch, codes: str, row: Shape
) -> str:
    """Each input fetches all its features at once, from a table shared with those like it."""
    zero, shift = -form.extent(branch.slots)[0], form.fraction_bits
    patterns, pattern_of = np.unique(form.row[:, branch.slots], axis=0, return_inverse=True)
    table = form.table[patterns].swapaxes(1, 2).reshape(-1, branch.count).astype(np.int32) + zero
    index = writer.op("Div", codes, _whole(1 << shift)) if shift else codes
    if len(patterns) > 1:
        index = writer.op(
            "Add", index, _whole(along(pattern_of.ravel(), 0, len(row)) * form.table.shape[1])
        )
    weight = layer.weight[:, :, branch.slots].reshape(layer.outputs, -1, *layer.kernel)
    weights = _weights(writer, layer, weight)
    if not shift:
        return _product(
            writer,
            layer,
            weights,
            writer.op("Gather", table.astype(np.uint8), index),
            zero,
            row,
            branch,
        )
    part = writer.op("Unsqueeze", writer.op("Mod", codes, _whole(1 << shift)), np.array([-1]))
    left, right = (
        writer.op("Gather", table, at) for at in (index, writer.op("Add", index, _whole(1)))
    )
    mixed = writer.op(
        "Add",
        writer.op("Mul", left, _whole(1 << shift)),
        writer.op("Mul", writer.op("Sub", right, left), part),
    )
    features, parts = writer.op("Div", mixed, _whole(1 << shift)), []
    for unit in (1, _LIMB, _LIMB**2):
        limb = writer.op("Mod", writer.op("Div", features, _whole(unit)), _whole(_LIMB))
        limb = writer.op("Cast", limb, to=TensorProto.UINT8)
        parts.append(
            writer.op(
                "Mul",
                _product(writer, layer, weights, limb, zero // unit % _LIMB, row, branch),
                _whole(unit),
            )
        )
    return writer.op("Add", writer.op("Add", parts[0], parts[1]), parts[2])


def _weights(writer: Writer, layer: Kan, weight: Array) -> str:
    if layer.window is None:
        codes = writer.codes(weight.T, layer.bits)
        return codes if layer.bits > 4 else writer.op("Cast", codes, to=TensorProto.INT8)
    # ConvInteger takes only unsigned weights in most releases of ONNX Runtime.
    wide = writer.op("Cast", writer.codes(weight, layer.bits), to=TensorProto.INT32)
    return writer.op("Cast", writer.op("Add", wide, _whole(128)), to=TensorProto.UINT8)


def _product(
    writer: Writer, layer: Kan, weights: str, features: str, zero: int, row: Shape, branch: Branch
) -> str:
    """`features` is [rows, in, *space, count]. A convolution pads it with `zero`."""
    window, offset = layer.window, np.array(zero, np.uint8)
    if window is not None:
        features = writer.op(
            "Transpose", features, perm=[0, 1, len(row) + 1, *range(2, len(row) + 1)]
        )
    features = writer.reshape(features, (row[0] * branch.count, *row[1:]))
    if window is None:
        return writer.op("MatMulInteger", features, weights, *([offset] if zero else []))
    sliding = {
        "strides": window.stride,
        "dilations": window.dilation,
        "pads": window.before + window.after,
    }
    return writer.op("ConvInteger", features, weights, offset, np.array(128, np.uint8), **sliding)
