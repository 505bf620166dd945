"""Integer layers in C.

Features are bytes, offset to be unsigned, or 16-bit words above 8 bits. Each branch is a product
of its own, whose depth runs over [group of slots][input][slot of the group], in fours. One look-up
fetches a whole group.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kanc.backends.c.dialect import GROUP, Source, padded, panels
from kanc.backends.cfamily.code import literal, offset, plus, scaled
from kanc.backends.cfamily.planes import Planes, space
from kanc.ir.arrays import Array, Shape
from kanc.ir.branches import Run
from kanc.ir.file.packing import pack
from kanc.ir.layers import Kan


@dataclass(frozen=True)
class _Part:
    """One branch: where its features lie, and what is added to them."""

    branch: Run
    name: str
    start: int  # in fours
    fours: int
    zero: int
    shift: int
    width: int  # slots in a group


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
            width = 1 if self.wide or layer.window else math.gcd(branch.count, 4)
            name, shift = ("base", self.form.base_shift) if is_base else ("terms", 0)
            self.parts.append(_Part(branch, name, start, fours, zero, shift, width))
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
        rows = self.form.row[:, part.branch.slots]
        shared = self.form.bits == 8 and part.width == 1 and (rows == rows[0]).all()
        table, starts = self._tables(part, rows[:1] if shared else rows)
        with code.repeat("group", [("j", count // part.width)]) as (j,):
            at = scaled(j, inputs)
            to = plus("row", 4 * part.start, scaled(j, inputs * part.width))
            if self.wide:
                with code.sweep("feature", [("i", inputs)]) as (i,):
                    entry = self._entry(f"{table} + {starts}[{plus(at, i)}]", f"codes[{i}]")
                    code(f"row[{plus(4 * part.start, at, i)}] = {entry};")
            elif shared:
                code(f"KAN(look_up_shared)({table} + {starts}[{j}], codes, {inputs}, {to});")
            else:
                code(
                    f"KAN(look_up)({part.width}, {table}, {plus(starts, at)}, codes, {inputs}, "
                    f"{to});"
                )
        if spare := 4 * part.fours - count * inputs:
            code(f"memset(row + {4 * part.start + count * inputs}, 0, sizeof *row * {spare});")

    def convolution(self) -> None:
        """Features lie in padded planes of four: [four][*space][4]."""
        code, layer, planes = self.code, self.layer, Planes(self.layer, self.shapes[0])
        width, plane, pixels = planes.result[-1], 4 * planes.area, math.prod(planes.size)
        result = (layer.outputs, *planes.result)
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
                    table, starts = self._tables(part, self.form.row[:, part.branch.slots])
                    with code.repeat("slot", [("j", part.branch.count)]) as (j,):
                        code(f"const int depth = {plus(scaled(j, layer.inputs), i)};")
                        code(f"const {self.kind} *entries = {table} + {starts}[depth];")
                        code(
                            f"{self.kind} *to = {self.features} + depth / 4 * {plane} + depth % 4 "
                            f"+ {part.start * plane + 4 * planes.corner};"
                        )
                        with code.sweep("feature", space(planes.size)) as at:
                            entry = self._entry("entries", f"codes[{offset(at, planes.size)}]")
                            code(f"to[{planes.element(at, 4)}] = {entry};")
            with code.repeat("line", space(planes.result)[:-1]) as v:
                start = plus(self.features, planes.window(v, 4))
                self._products(
                    start,
                    4 * planes.stride[-1],
                    str(width),
                    lambda part: 4 * planes.offsets(part.fours) + part.start * plane,
                )
                with code.sweep("rescale", [("o", layer.outputs), ("u", width)]) as (o, u):
                    self._rescale(offset([o, *v, u], result), u, o)
            code.advance(self.shapes, result)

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

    def _tables(self, part: _Part, rows: Array) -> tuple[str, str]:
        """The branch's table [pattern][code][slot of the group], and each group's first entry."""
        groups = rows.reshape(len(rows), -1, part.width).swapaxes(0, 1).reshape(-1, part.width)
        patterns, place = np.unique(groups, axis=0, return_inverse=True)
        entries = self.form.table[patterns].swapaxes(1, 2).ravel()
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
            weight = layer.weight[:, :, part.branch.slots]
            weight = weight.reshape(layer.outputs, layer.inputs, -1, part.width, layer.taps)
            weight = weight.swapaxes(1, 2).reshape(layer.outputs, -1, layer.taps)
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
                f"kan_packed_{self.features}({common}, {packed}, {layer.bits}, {layer.outputs}, "
                f"{self.columns}, totals);"
            )
            if self.wide:
                code(portable)
            else:
                greatest = max(1, self.form.extent(part.branch.slots)[1] + part.zero)
                run = _safe_run(weight, greatest)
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


def _safe_run(weight: Array, greatest: int) -> int:
    """How many steps of `weight` [out, depth, 4] always fit 16-bit sums of pairs of products."""
    pairs = weight.reshape(len(weight), -1, 2, 2).astype(np.int32)
    reach = np.stack([pairs.clip(min=0).sum(-1), -pairs.clip(max=0).sum(-1)]) * greatest
    for run in (256, 128, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2):
        if np.add.reduceat(reach, range(0, weight.shape[1], run), 2).max() < 1 << 15:
            return run
    return 1
