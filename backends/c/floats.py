"""Float layers in C.

A dense layer takes its inputs a chunk at a time, so that features are multiplied while they are
still in cache. The depth of a chunk runs over [slot][input].
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kanc.backends.c.dialect import GROUP, Source, padded, panels
from kanc.backends.cfamily.code import literal, offset, plus, scaled
from kanc.backends.cfamily.expressions import assign, split_shared
from kanc.backends.cfamily.planes import Planes, space
from kanc.backends.cfamily.terms import Target, clear, emit_term, parts_of
from kanc.ir.arrays import Array, Shape, collapse
from kanc.ir.branches import Branch, Mixture, Run
from kanc.ir.expr import split_gain
from kanc.ir.layers import Kan

_CHUNK_WEIGHTS = 1 << 17  # floats: half of a typical L2 cache
_CACHED_WEIGHTS = 1 << 16
_FEW_ROWS = 3


def emit_float_layer(code: Source, layer: Kan, shapes: Sequence[Shape]) -> None:
    weight = layer.values().copy()
    for branch in layer.branches():
        weight[:, :, branch.slots] *= branch.gain
    if layer.window is None:
        _Dense(code, layer, shapes, weight).emit()
    else:
        _convolution(code, layer, shapes, weight)


def _values(code: Source, branch: Branch, term: str, i: str) -> dict[str, str]:
    return {name: code.lookup(name, table.T, [term, i]) for name, table in branch.tables.items()}


def _operand(branch: Run, shapes: Sequence[Shape]) -> str:
    return f"x{branch.operand % len(shapes)}"


def _each_term(
    code: Source,
    branch: Branch | Mixture,
    count: str,
    x: str,
    i: str,
    target: Target,
    by_input: bool = False,
) -> None:
    """The branch's features for a run of `count` elements `e`, in loops that vectorize.

    `by_input`: the run is of inputs, and a mixture of a large grid may skip its inactive terms.
    """
    run = f"for (int e = 0; e < {count}; e++)"
    if isinstance(branch, Mixture):
        with code.block(run):
            clear(code, branch, target)
    for part in parts_of(branch):
        (inner, outer), value = split_shared(split_gain(part.expr)[0]), x
        if inner.args:
            with code.block(run):
                assign(code, "shared[e]", inner, {"x": x})
            value = "shared[e]"
        if local := by_input and _has_large_grid(part):
            _find_lowest(code, part, x, run)
        with (
            code.repeat("term", [("j", part.span if local else part.count)]) as (j,),
            code.block(run),
        ):
            term = plus("lowest[e]", j) if local else j
            emit_term(code, branch, part, outer, (value, term, i), target)


def _parts(layer: Kan) -> list[Branch]:
    return [part for branch in layer.branches() for part in parts_of(branch)]


def _has_large_grid(branch: Branch) -> bool:
    return branch.starts is not None and branch.count >= 4 * branch.span


def _shares_work(layer: Kan) -> bool:
    return any(split_shared(split_gain(part.expr)[0])[0].args for part in _parts(layer))


class _Dense:
    def __init__(self, code: Source, layer: Kan, shapes: Sequence[Shape], weight: Array) -> None:
        self.code, self.layer, self.shapes = code, layer, shapes
        self.columns = padded(layer.outputs, GROUP)
        self.chunk = min(
            layer.inputs, 32 if 32 * layer.slots * self.columns <= _CHUNK_WEIGHTS else 16
        )
        chunks = np.split(weight.transpose(2, 1, 0), range(self.chunk, layer.inputs, self.chunk), 1)
        self.weights = code.weights(
            "weights", np.concatenate([panels(c.reshape(-1, layer.outputs)) for c in chunks])
        )
        self.terms = _parts(layer)[-1]

    def emit(self) -> None:
        """Touching only the active terms wins on a large grid, and when memory is the limit."""
        code, layer = self.code, self.layer
        local = layer.mixing is None and self.terms.starts is not None
        always = local and _has_large_grid(self.terms)
        wide = layer.weight.size > _CACHED_WEIGHTS
        sometimes = local and wide and layer.terms >= 1.5 * self.terms.span
        if always or sometimes:
            self._chunk_function("active", self._active)
        if not always:
            self._chunk_function("whole", self._whole)
        operands = ", ".join(f"x{n}" for n in range(len(self.shapes)))
        with code.function(len(self.shapes), workspace=True):
            code.borrow("float", "sums", each_row=self.columns)
            vectors = scaled("rows", math.prod(self.shapes[0][:-1]))
            with code.block(f"for (int left = {vectors}; left > 0; left -= KAN_BLOCK)"):
                code(
                    "const int n = kan_least(left, KAN_BLOCK);",
                    f"memset(sums, 0, sizeof(float) * n * {self.columns});",
                )

                def call(first: str, count: int) -> None:
                    active, whole = (
                        f"KAN({code.scope}_{kind})({operands}, {first}, {count}, n, sums, w);"
                        for kind in ("active", "whole")
                    )
                    code(
                        *(
                            [active]
                            if always
                            else [f"if (n < {_FEW_ROWS}) {active}", f"else {whole}"]
                            if sometimes
                            else [whole]
                        )
                    )

                full, rest = divmod(layer.inputs, self.chunk)
                with code.repeat("chunk", [("c", full)]) as (c,):
                    call(scaled(c, self.chunk), self.chunk)
                if rest:
                    call(str(full * self.chunk), rest)
                with (
                    code.block("for (int r = 0; r < n; r++)"),
                    code.sweep("out", [("o", layer.outputs)]) as (o,),
                ):
                    code(
                        f"y[{plus(scaled('r', layer.outputs), o)}] = "
                        f"sums[{plus(scaled('r', self.columns), o)}] + "
                        f"{code.lookup('bias', layer.bias, [o])};"
                    )
                code.advance([(layer.inputs,)] * len(self.shapes), (layer.outputs,), "n * ")

    def _chunk_function(self, kind: str, body: Callable[[], None]) -> None:
        code, layer = self.code, self.layer
        operands = ", ".join(f"const float *restrict x{n}" for n in range(len(self.shapes)))
        code(f"KAN_INLINE void KAN({code.scope}_{kind})(")
        with code.block(
            f"    {operands}, int first, const int count, int rows, float *sums, kan_workspace *w)"
        ):
            code(
                f"const float *weights = {self.weights} + (size_t)first * "
                f"{layer.slots * self.columns};"
            )
            body()
        code("")

    def _x(self, branch: Run) -> str:
        return f"{_operand(branch, self.shapes)}[{scaled('r', self.layer.inputs)} + first + e]"

    def _whole(self) -> None:
        code, depth = self.code, self.chunk * self.layer.slots
        code.borrow("float", "features", each_row=depth)
        if _shares_work(self.layer):
            code(f"float shared[{self.chunk}];")
        if _has_large_grid(self.terms):
            code(f"int32_t lowest[{self.chunk}];")
        with code.block("for (int r = 0; r < rows; r++)"):
            for branch in self.layer.branches():
                _each_term(
                    code,
                    branch,
                    "count",
                    self._x(branch),
                    "first + e",
                    lambda slot: f"features[{plus(f'r * {depth}', _times_count(slot), 'e')}]",
                    by_input=True,
                )
        offsets = code.table("offsets", np.arange(depth, dtype=np.int32))
        code(
            f"KAN(product)(features, {depth}, rows, {offsets}, {self.layer.slots} * count, 0, "
            f"weights, {self.columns}, sums);"
        )

    def _active(self) -> None:
        code, layer = self.code, self.layer
        *base, terms = _parts(layer)
        kept = layer.first_term + terms.span
        code.borrow("float", "features", once=kept * self.chunk)
        code.borrow("int32_t", "places", once=kept * self.chunk)
        code(f"int32_t lowest[{self.chunk}];")
        run = "for (int e = 0; e < count; e++)"
        with code.block("for (int r = 0; r < rows; r++)"):
            for branch in base:
                with code.block(run):
                    assign(code, "features[e]", split_gain(branch.expr)[0], {"x": self._x(branch)})
                    code("places[e] = e;")
            _find_lowest(code, terms, self._x(terms), run)
            with code.repeat("term", [("j", terms.span)]) as (j,), code.block(run):
                at = f"{plus(_times_count(plus(layer.first_term, j)), 'e')}"
                code(f"const int term = {plus('lowest[e]', j)};")
                values = {**_values(code, terms, "term", "first + e"), "x": self._x(terms)}
                assign(code, f"features[{at}]", split_gain(terms.expr)[0], values)
                code(f"places[{at}] = {_times_count(plus(layer.first_term, 'term'))} + e;")
            code(
                f"KAN(sparse_product)(features, places, {kept} * count, {layer.slots} * count, "
                f"weights, {self.columns}, sums + r * {self.columns});"
            )


def _find_lowest(code: Source, branch: Branch, x: str, run: str) -> None:
    """The first of the `span` terms that can be nonzero at each input."""
    assert branch.starts is not None
    starts = branch.starts[:, branch.span :].astype(np.float64)
    highest = branch.count - branch.span
    even = np.linspace(starts[:, 0], starts[:, -1], highest, axis=1)
    step = (starts[:, -1] - starts[:, 0]) / max(highest - 1, 1)
    error = np.abs(starts - even).max(1)
    if (error < step / 4).all():
        # Beside a knot, rounding may miss a term that has only just begun. That is harmless
        # if it begins as a square or flatter. Otherwise the nearest knot itself decides.
        harmless = branch.span > 2 and (error < 1e-4 * step).all()
        origin, top = (starts[:, 0] - step / 2, highest) if harmless else (even[:, 0], highest - 1)
        with code.block(run):
            low, rate = (
                code.lookup(*pair, ["first + e"])
                for pair in (("low", origin), ("rate_of_knots", 1 / step))
            )
            code(f"lowest[e] = kan_code(({x} - {low}) * {rate}, {literal(top)});")
            if not harmless:
                knot = code.lookup("starts", collapse(starts).T, ["lowest[e]", "first + e"])
                code(f"lowest[e] += {x} >= {knot};")
        return
    code(f"{run} lowest[e] = 0;")
    with code.repeat("knot", [("j", highest)]) as (j,), code.block(run):
        code(f"lowest[e] += {x} >= {code.lookup('starts', collapse(starts).T, [j, 'first + e'])};")


def _times_count(slot: str) -> str:
    return "0" if slot == "0" else f"({slot}) * count" if " " in slot else f"{slot} * count"


def _convolution(code: Source, layer: Kan, shapes: Sequence[Shape], weight: Array) -> None:
    """Each input element's features are computed once, into planes [input][slot]."""
    planes, columns, count = (
        Planes(layer, shapes[0]),
        padded(layer.outputs, GROUP),
        layer.inputs * layer.slots,
    )
    weights = code.weights("weights", panels(weight.reshape(layer.outputs, -1).T))
    offsets = code.table("offsets", planes.offsets(count))
    width, result = planes.result[-1], (layer.outputs, *planes.result)
    with code.function(len(shapes), workspace=True):
        code.borrow("float", "features", once=count * planes.area)
        code.borrow("float", "sums", once=width * columns)
        if _shares_work(layer):
            code.borrow("float", "shared", once=planes.size[-1])
        if planes.is_padded:
            code(f"memset(features, 0, sizeof(float) * {count * planes.area});")
        with code.block("for (int r = 0; r < rows; r++)"):
            with code.repeat("line", [("i", layer.inputs), *space(planes.size)[:-1]]) as (i, *v):

                def target(slot: str) -> str:
                    plane = scaled(plus(scaled(i, layer.slots), slot), planes.area)
                    return f"features[{plus(plane, planes.element(v), planes.corner, 'e')}]"

                for branch in layer.branches():
                    at = offset([i, *v, "e"], (layer.inputs, *planes.size))
                    x = f"{_operand(branch, shapes)}[{at}]"
                    _each_term(code, branch, str(planes.size[-1]), x, i, target)
            with code.repeat("line", space(planes.result)[:-1]) as v:
                start = plus("features", planes.window(v))
                code(f"memset(sums, 0, sizeof(float) * {width * columns});")
                code(
                    f"KAN(product)({start}, {planes.stride[-1]}, {width}, {offsets}, "
                    f"{count * layer.taps}, 0, {weights}, {columns}, sums);"
                )
                with code.sweep("out", [("o", layer.outputs), ("u", width)]) as (o, u):
                    total = (
                        f"sums[{plus(scaled(u, columns), o)}] + "
                        f"{code.lookup('bias', layer.bias, [o])}"
                    )
                    code(f"y[{offset([o, *v, u], result)}] = {total};")
            code.advance(shapes, result)
