"""Integer layers in ONNX: look-ups in tables of bytes, then MatMulInteger or ConvInteger."""

import math
from dataclasses import dataclass

import numpy as np
from onnx import TensorProto

from kanc.backends.onnx.layers import by_group, convolve
from kanc.backends.onnx.writer import Writer
from kanc.ir.arrays import Array, Shape, along, collapse
from kanc.ir.branches import Run
from kanc.ir.integer import IntegerForm, feature_span
from kanc.ir.layers import Kan, largest_code

_LIMB = 128  # wide features are multiplied 7 bits at a time, which no CPU saturates on
_FEW_SLOTS = 6  # up to here, fetching features singly beats Gather's cost for each input
_PARALLEL_ROWS = 4  # GatherElements gives each row of indices to a thread


@dataclass(frozen=True)
class _Product:
    """Slots that one product covers. `gains` multiply their weights, and `shift` the result."""

    slots: slice
    operand: int
    gains: Array | None
    shift: int


def _whole(values: Array | int) -> Array:
    return np.asarray(values, np.int32)


def lower_integer(
    writer: Writer, layer: Kan, form: IntegerForm, inputs: list[str], shape: Shape
) -> str:
    row = shape if layer.window else shape[-1:]
    lowering = _Lowering(writer, layer, form, row)
    codes = [
        lowering.codes(x if row == shape else writer.reshape(x, row), n)
        for n, x in enumerate(inputs)
    ]
    total = None
    for product in _products(layer, form, len(inputs)):
        part = lowering.sums(product, codes[product.operand])
        part = writer.op("Mul", part, _whole(1 << product.shift)) if product.shift else part
        total = part if total is None else writer.op("Add", total, part)
    scale, bias = (along(vector, 0, len(row)) for vector in (layer.rescale(), layer.bias))
    y = writer.op("Cast", str(total), to=TensorProto.FLOAT)
    # OpenVINO may scale along the wrong axis if the Reshape comes last.
    y = y if row == shape else writer.reshape(y, (*shape[:-1], layer.outputs))
    return writer.op("Add", writer.op("Mul", y, scale), bias)


def _products(layer: Kan, form: IntegerForm, operands: int) -> list[_Product]:
    """One product, if the base's shift fits into its weights; else one for each branch."""

    def shift(branch: Run) -> int:
        return form.base_shift if branch.slots.start < layer.first_term else 0

    least, greatest = form.extent(slice(None))
    largest = largest_code(layer.bits) << form.base_shift
    fits = largest <= 127 and (form.bits > 8 or 2 * largest * (greatest - least) < 1 << 15)
    if operands == 1 and fits and greatest - least <= feature_span(max(form.bits, 8), 2):
        gains = np.where(np.arange(layer.slots) < layer.first_term, 1 << form.base_shift, 1)
        return [_Product(slice(0, layer.slots), 0, gains if form.base_shift else None, 0)]
    return [_Product(b.slots, b.operand, None, shift(b)) for b in layer.branches()]


@dataclass(frozen=True)
class _Lowering:
    writer: Writer
    layer: Kan
    form: IntegerForm
    row: Shape

    def codes(self, x: str, operand: int) -> str:
        op, form = self.writer.op, self.form
        low, rate = (collapse(along(t[operand], 0, len(self.row))) for t in (form.low, form.rate))
        place = op("Mul", op("Sub", x, low), rate)
        if form.bits == 8:
            return op(
                "Cast",
                op("QuantizeLinear", place, 1.0, np.array(0, np.uint8)),
                to=TensorProto.INT32,
            )
        rounded = op("Round", op("Clip", place, 0.0, float(form.top)))
        # The second clip is for NaN, which would otherwise index outside the table.
        return op("Clip", op("Cast", rounded, to=TensorProto.INT32), _whole(0), _whole(form.top))

    def sums(self, product: _Product, codes: str) -> str:
        op, shift = self.writer.op, self.form.fraction_bits
        zero, rows = -self.form.extent(product.slots)[0], self.form.row[:, product.slots]
        singly = not shift and (rows.shape[1] <= _FEW_SLOTS or self.layer.window is not None)
        weights = self._weights(product, slots_first=singly)
        if not shift:
            features = (self._singly if singly else self._by_input)(codes, rows, zero, np.uint8)
            if singly:
                features = by_group(self.writer, self.layer, features, rows.shape[1], self.row)
            return self._multiply(features, weights, zero, rows.shape[1])
        unit = _whole(1 << shift)
        segment = op("Div", codes, unit)
        left, right = (
            self._by_input(at, rows, zero, np.int32)
            for at in (segment, op("Add", segment, _whole(1)))
        )
        part = op("Unsqueeze", op("Mod", codes, unit), np.array([-1]))
        features = op(
            "Div", op("Add", op("Mul", left, unit), op("Mul", op("Sub", right, left), part)), unit
        )
        if self.layer.window is not None:
            features = op(
                "Transpose", features, perm=[0, 1, len(self.row) + 1, *range(2, len(self.row) + 1)]
            )
        parts = []
        for size in (1, _LIMB, _LIMB**2):
            limb = op(
                "Cast",
                op("Mod", op("Div", features, _whole(size)), _whole(_LIMB)),
                to=TensorProto.UINT8,
            )
            parts.append(
                op(
                    "Mul",
                    self._multiply(limb, weights, zero // size % _LIMB, rows.shape[1]),
                    _whole(size),
                )
            )
        return op("Add", op("Add", parts[0], parts[1]), parts[2])

    def _singly(self, codes: str, rows: Array, zero: int, kind: type) -> str:
        """Features in the order [rows, slots, in, *space]."""
        op = self.writer.op
        used, place = np.unique(rows.T, return_inverse=True)
        table = (self.form.table[used].reshape(1, -1).astype(np.int32) + zero).astype(kind)
        starts = collapse(place.reshape(rows.T.shape) * self.form.table.shape[1])
        if rows.shape[1] > 1:
            starts = np.broadcast_to(starts, (rows.shape[1], starts.shape[1]))
            codes = op("Unsqueeze", codes, np.array([1]))
        if starts.any() or rows.shape[1] > 1:
            codes = op(
                "Add", codes, _whole(starts.reshape(starts.shape + (1,) * (len(self.row) - 1)))
            )
        lanes = math.gcd(_PARALLEL_ROWS, math.prod(self.row) * rows.shape[1])
        tables = op("Expand", table, np.array([lanes, 1]))
        return op("GatherElements", tables, op("Reshape", codes, np.array([lanes, -1])), axis=1)

    def _by_input(self, codes: str, rows: Array, zero: int, kind: type) -> str:
        """[rows, in, *space, slots]. Inputs that keep the same terms share a table."""
        patterns, pattern_of = np.unique(rows, axis=0, return_inverse=True)
        table = self.form.table[patterns].swapaxes(1, 2).reshape(-1, rows.shape[1]).astype(np.int32)
        if len(patterns) > 1:
            starts = along(pattern_of.ravel(), 0, len(self.row)) * self.form.table.shape[1]
            codes = self.writer.op("Add", codes, _whole(starts))
        return self.writer.op("Gather", (table + zero).astype(kind), codes)

    def _weights(self, product: _Product, slots_first: bool) -> str:
        """The runtime folds all of this into a constant as it loads the model."""
        op, layer = self.writer.op, self.layer
        weight = layer.weight[:, :, product.slots]
        gains = np.broadcast_to(1 if product.gains is None else product.gains, weight.shape[1:3])
        if slots_first:
            weight, gains = weight.swapaxes(1, 2), gains.T
        order = (layer.outputs, *gains.shape, *layer.kernel)
        codes = op(
            "Cast", self.writer.codes(weight.reshape(order), layer.bits), to=TensorProto.INT32
        )
        if product.gains is not None:
            codes = op("Mul", codes, _whole(layer.over_kernel(collapse(gains))))
        codes = op("Reshape", codes, np.array([layer.outputs, -1, *layer.kernel]))
        if layer.window is None:
            return op("Cast", op("Transpose", codes), to=TensorProto.INT8)
        # ConvInteger takes only unsigned weights in most releases of ONNX Runtime.
        return op("Cast", op("Add", codes, _whole(128)), to=TensorProto.UINT8)

    def _multiply(self, features: str, weights: str, zero: int, slots: int) -> str:
        """A convolution pads the features with `zero`."""
        window, offset = self.layer.window, np.array(zero, np.uint8)
        features = self.writer.reshape(features, (self.row[0] * slots, *self.row[1:]))
        if window is None:
            return self.writer.op("MatMulInteger", features, weights, *([offset] if zero else []))
        operands = (features, weights, offset, np.array(128, np.uint8))
        return convolve(self.writer, "ConvInteger", self.layer, *operands)
