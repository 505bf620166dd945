"""Integer layers in C.

Features are bytes, offset to be unsigned, or 16-bit words above 8 bits. Each branch is a product
of its own, whose depth runs over [slot][input] in fours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kanc.backends.cfamily.planes import Planes
from kanc.backends.c.source import GROUP, Source, padded, panels
from kanc.backends.cfamily.code import literal, offset, plus, scaled
from kanc.ir.arrays import Array, Shape
from kanc.ir.layers import Branch, Kan, largest_code
from kanc.ir.packing import pack


@dataclass(frozen=True)
class _Part:
    """One branch: where its features lie, and what is added to them."""

    branch: Branch
    name: str
    start: int  # in fours
    fours: int
    zero: int
    shift: int


def emit_integer_layer(code: Source, layer: Kan, shapes: Sequence[Shape]) -> None:
    emitter = _Integer(code, layer, shapes)
    with code.function(len(shapes), workspace=True):
        emitter.dense() if layer.window is None else emitter.convolution()


class _Integer:
    def __init__(self, code: Source, layer: Kan, shapes: Sequence[Shape]) -> None:
        assert layer.integer is not None
        self.code, self.layer, self.shapes, self.form = code, layer, shapes, layer.integer
        self.columns, self.wide = padded(layer.outputs, GROUP), self.form.bits > 8
        self.kind, self.features = ("int16_t", "words") if self.wide else ("uint8_t", "bytes")
        self.parts: list[_Part] = []
        for branch in layer.branches():
            is_base = branch.slots.start < layer.first_term
            start = sum(part.fours for part in self.parts)
            zero = 0 if self.wide else -self.form.extent(branch.slots)[0]
            fours = padded(branch.count * layer.inputs, 4) // 4
            self.parts.append(
                _Part(
                    branch,
                    "base" if is_base else "terms",
                    start,
                    fours,
                    zero,
                    self.form.base_shift * is_base,
                )
            )
        self.fours = sum(part.fours for part in self.parts)

    def dense(self) -> None:
        code, layer, stride = self.code, self.layer, 4 * self.fours
        code.borrow(self.kind, self.features, each_row=stride)
        code.borrow("int32_t", "totals", each_row=self.columns)
        code.borrow("int32_t", "codes", once=layer.inputs)
        vectors = scaled("rows", math.prod(self.shapes[0][:-1]))
        with code.block(f"for (int left = {vectors}; left > 0; left -= KAN_BLOCK)"):
            code("const int n = kan_least(left, KAN_BLOCK);")
            with code.block("for (int r = 0; r < n; r++)"):
                code(f"{self.kind} *row = {self.features} + r * {stride};")
                for part in self.parts:
                    if part is self.parts[0] or len(self.shapes) > 1:
                        with code.sweep("quantize", [("i", layer.inputs)]) as (i,):
                            self._quantize(part, i, plus(scaled("r", layer.inputs), i), i)
                    self._dense_features(part)
            self._products(
                self.features,
                stride,
                "n",
                lambda part: 4 * (part.start + np.arange(part.fours))[:, None],
            )
            with (
                code.block("for (int r = 0; r < n; r++)"),
                code.sweep("rescale", [("o", layer.outputs)]) as (o,),
            ):
                self._rescale(plus(scaled("r", layer.outputs), o), "r", o)
            code.advance([(layer.inputs,)] * len(self.shapes), (layer.outputs,), "n * ")

    def _dense_features(self, part: _Part) -> None:
        code, inputs, count = self.code, self.layer.inputs, part.branch.count
        table, starts = self._tables(part)
        with code.repeat("slot", [("j", count)]) as (j,):
            at = scaled(j, inputs)
            if self.wide:
                with code.sweep("feature", [("i", inputs)]) as (i,):
                    code(
                        f"row[{plus(4 * part.start, at, i)}] = "
                        f"{self._entry(f'{table} + {starts}[{plus(at, i)}]', f'codes[{i}]')};"
                    )
            else:
                code(
                    f"KAN(look_up)({table}, {plus(starts, at)}, codes, {inputs}, "
                    f"{plus('row', 4 * part.start, at)});"
                )
        if spare := 4 * part.fours - count * inputs:
            code(f"memset(row + {4 * part.start + count * inputs}, 0, sizeof *row * {spare});")

    def convolution(self) -> None:
        """Features lie in padded planes of four: [four][height][width][4]."""
        code, layer, planes = self.code, self.layer, Planes(self.layer, self.shapes[0])
        (height, width), plane, pixels = planes.result, 4 * planes.area, math.prod(planes.size)
        code.borrow(self.kind, self.features, once=self.fours * plane)
        code.borrow("int32_t", "totals", once=width * self.columns)
        code.borrow("int32_t", "codes", once=pixels)
        for part in self.parts:
            code(
                f"memset({plus(self.features, part.start * plane)}, {part.zero}, "
                f"sizeof({self.kind}) * {part.fours * plane});"
            )
        with code.block("for (int r = 0; r < rows; r++)"):
            with code.repeat("channel", [("i", layer.inputs)]) as (i,):
                for part in self.parts:
                    if part is self.parts[0] or len(self.shapes) > 1:
                        with code.sweep("quantize", [("p", pixels)]) as (p,):
                            self._quantize(part, p, plus(scaled(i, pixels), p), i)
                    table, starts = self._tables(part)
                    with code.repeat("slot", [("j", part.branch.count)]) as (j,):
                        code(f"const int depth = {plus(scaled(j, layer.inputs), i)};")
                        code(f"const {self.kind} *entries = {table} + {starts}[depth];")
                        code(
                            f"{self.kind} *to = {self.features} + "
                            f"depth / 4 * {plane} + depth % 4 + "
                            f"{part.start * plane + 4 * planes.corner};"
                        )
                        with code.sweep(
                            "feature", [("v", planes.size[0]), ("u", planes.size[1])]
                        ) as (v, u):
                            entry = self._entry("entries", f"codes[{offset([v, u], planes.size)}]")
                            code(
                                f"to[{plus(scaled(v, 4 * planes.width), scaled(u, 4))}] = {entry};"
                            )
            with code.repeat("line", [("v", height)]) as (v,):
                start = plus(self.features, scaled(v, 4 * planes.stride[0] * planes.width))
                self._products(
                    start,
                    4 * planes.stride[1],
                    str(width),
                    lambda part: 4 * planes.offsets(part.fours) + part.start * plane,
                )
                with code.sweep("rescale", [("o", layer.outputs), ("u", width)]) as (o, u):
                    self._rescale(offset([o, v, u], (layer.outputs, height, width)), u, o)
            code.advance(self.shapes, (layer.outputs, height, width))

    def _quantize(self, part: _Part, target: str, source: str, i: str) -> None:
        n, code = part.branch.operand % len(self.shapes), self.code
        low, rate = (
            code.lookup(f"low{n}", self.form.low[n], [i]),
            code.lookup(f"rate{n}", self.form.rate[n], [i]),
        )
        code(
            f"codes[{target}] = kan_code((x{n}[{source}] - {low}) * {rate}, "
            f"{literal(self.form.top)});"
        )

    def _tables(self, part: _Part) -> tuple[str, str]:
        """The branch's table, and where each feature's row starts in it."""
        rows, place = np.unique(self.form.row[:, part.branch.slots].T, return_inverse=True)
        entries = self.form.table[rows].ravel()
        if not self.wide:
            entries = np.append(entries + part.zero, [0, 0, 0]).astype(np.uint8)
        starts = (place * self.form.table.shape[1]).astype(np.int32)
        return self.code.table(f"{part.name}_table", entries), self.code.table(
            f"{part.name}_starts", starts
        )

    def _entry(self, entries: str, code: str) -> str:
        if not (shift := self.form.fraction_bits):
            return f"{entries}[{code}]"
        return f"kan_interpolate({entries}, {code}, {shift})"

    def _products(
        self, features: str, stride: int, rows: str, offsets_of: Callable[[_Part], Array]
    ) -> None:
        code, layer = self.code, self.layer
        code(f"memset(totals, 0, sizeof *totals * {rows} * {self.columns});")
        for part in self.parts:
            weight = (
                layer.weight[:, :, part.branch.slots]
                .swapaxes(1, 2)
                .reshape(layer.outputs, -1, layer.taps)
            )
            weight = np.pad(weight, [(0, 0), (0, -weight.shape[1] % 4), (0, 0)])
            weight = (
                weight.reshape(layer.outputs, part.fours, 4, layer.taps)
                .swapaxes(2, 3)
                .reshape(layer.outputs, -1, 4)
            )
            common = (
                f"{features}, {stride}, {rows}, "
                f"{code.table(f'{part.name}_offsets', offsets_of(part).astype(np.int32))}, "
                f"{weight.shape[1]}"
            )
            packed = code.weights(
                f"{part.name}_packed",
                pack(weight, layer.bits),
                "" if self.wide else "KAN_BUILDS(KAN_PORTABLE)",
            )
            portable = (
                f"kan_packed_{self.features}({common}, {packed}, {layer.bits}, "
                f"{layer.outputs}, {self.columns}, totals);"
            )
            if self.wide:
                code(portable)
            else:
                greatest = max(1, self.form.extent(part.branch.slots)[1] + part.zero)
                run = 32767 // (2 * greatest * largest_code(layer.bits))
                tiled = code.weights(
                    f"{part.name}_weights", panels(weight.swapaxes(0, 1)), "KAN_HAS_VECTORS"
                )
                code("#if KAN_ISA == KAN_PORTABLE", portable, "#else")
                code(f"KAN(product)({common}, {run}, {tiled}, {self.columns}, totals);", "#endif")
            if part.shift:
                code(
                    f"for (int t = 0; t < {rows} * {self.columns}; t++) totals[t] *= "
                    f"{1 << part.shift};"
                )

    def _rescale(self, target: str, row: str, o: str) -> None:
        """The offsets that made the features unsigned come off here."""
        code, layer = self.code, self.layer
        excess = np.zeros(layer.outputs, np.int64)
        for part in self.parts:
            total = (
                layer.weight[:, :, part.branch.slots].reshape(layer.outputs, -1).sum(1, np.int64)
            )
            excess += total * part.zero * (1 << part.shift)
        code(
            f"const int32_t sum = totals[{plus(scaled(row, self.columns), o)}] - "
            f"({code.lookup('excess', excess, [o])});"
        )
        code(
            f"y[{target}] = (float)sum * {code.lookup('scale', layer.rescale(), [o])} + "
            f"{code.lookup('bias', layer.bias, [o])};"
        )
