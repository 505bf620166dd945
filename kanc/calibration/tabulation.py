"""Choose each layer's input ranges on the data, and tabulate its features over them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kanc.calibration.chunked_runs import affordable_rows, chunk_rows, chunked, record
from kanc.ir.arrays import Array
from kanc.ir.cost import products
from kanc.ir.errors import KancError
from kanc.ir.evaluators.float64 import features, run_node
from kanc.ir.evaluators.torch_module import array, lower_op, tensor
from kanc.ir.graph import Graph, Node
from kanc.ir.integer import ACCUMULATOR_LIMIT, IntegerForm, feature_span
from kanc.ir.layers import Kan
from kanc.progress import track

# Tails that may saturate, as a share of the values. A negative one is headroom past the extremes.
_TAILS = (-0.1, 0.0, 1e-5, 1e-4, 1e-3)
_SEGMENTS = (6, 7, 8, 9, 10, 11, 12)  # powers of two, above 8 bits
_TABLE_ENTRIES = 1 << 15  # past this many, tables are refined no further than 256 segments
_TRIAL_ELEMENTS = 1 << 19
_SATURATION_ROWS = 2048
_RANGE_VALUES = 1 << 21
_COARSE = 0.02  # a layer's error, as a share of its outputs' spread
_CHEAP = 0.001  # a layer's share of the products
_WIDER_BITS = 12


def tabulate_graph(graph: Graph, x: Array, bits: int, widen: bool, device: str) -> dict[str, Kan]:
    """Layer by layer, each on what the integer layers before it produce."""
    done: dict[str, Kan] = {}
    counts = products(graph)
    few = _CHEAP * sum(counts.values())

    @torch.no_grad()
    def apply(node: Node, inputs: list[Tensor]) -> Tensor:
        op = node.op
        if isinstance(op, Kan):
            seen = [array(values) for values in inputs]
            done[node.name], coarse = _calibrate(node, op, seen, bits)
            if widen and coarse and counts[node.name] <= few and bits < _WIDER_BITS:
                done[node.name] = _calibrate(node, op, seen, _WIDER_BITS)[0]
            op = done[node.name]
        return chunked(
            lower_op(op, graph.shapes[node.inputs[0]]).to(device), inputs, chunk_rows(graph)
        )

    steps = graph.walk(tensor(x[: affordable_rows(graph)]).to(device), apply)
    for _ in track(steps, "tabulating", len(graph.nodes) + 1):
        pass
    return done


def _calibrate(node: Node, layer: Kan, inputs: list[Array], bits: int) -> tuple[Kan, bool]:
    """Try ranges on rows that they were not taken from, and keep the best by the layer's error.

    Also says whether even the best is coarse.
    """
    if not all(np.isfinite(x).all() for x in inputs):
        raise KancError(f"{node.name} gets NaN or infinity on the data. Check the data's scale.")
    axis = layer.axis(inputs[0].ndim - 1) + 1
    values = np.stack([np.moveaxis(x, axis, -1).reshape(-1, layer.inputs) for x in inputs])
    count = max(
        1, min(len(inputs[0]) // 4, _TRIAL_ELEMENTS // (inputs[0][0].size * layer.slots) + 8)
    )
    trial = [x[:count] for x in inputs]
    seen = (
        values[:, count * (values.shape[1] // len(inputs[0])) :] if len(inputs[0]) > 1 else values
    )
    expected = run_node(node, trial)

    def best(shared: bool) -> tuple[float, bool, float]:
        errors = {}
        for tail in _TAILS[: 1 if bits > 8 else None]:
            candidate = replace(node, op=tabulate(layer, *_ranges(seen, tail, shared), bits))
            errors[tail] = float(np.std(run_node(candidate, trial) - expected))
        # Clipping that does about as well here is likely to do worse on new rows.
        tail = next(tail for tail in errors if errors[tail] <= 1.1 * min(errors.values()))
        return errors[tail], shared, tail

    # One range for all inputs lets them share their tables, so it is kept unless it costs much.
    choice, limit = best(shared=True), _COARSE * float(np.std(expected - expected.mean(0)))
    small = layer.inputs * layer.slots <= 256
    if small or choice[0] > limit:
        own = best(shared=False)
        choice = own if own[0] < (0.8 if small else 0.4) * choice[0] else choice
    return tabulate(layer, *_ranges(values, choice[2], choice[1]), bits), choice[0] > limit


def saturation(graph: Graph, x: Array, device: str) -> dict[str, float]:
    """For each integer layer, the share of its input values that lie outside its ranges."""
    layers = {name: op for name, op in graph.layers.items() if isinstance(op, Kan)}
    operands = {name: graph.by_name[name].inputs for name in layers}
    rows = tensor(x[: min(_SATURATION_ROWS, affordable_rows(graph))]).to(device)
    values = record(graph, rows, {operand for names in operands.values() for operand in names})
    shares = {}
    for name, layer in layers.items():
        form, seen = layer.integer, np.stack([array(values[operand]) for operand in operands[name]])
        assert form is not None
        seen = np.moveaxis(seen, (0, layer.axis(seen.ndim - 2) + 2), (-2, -1))
        shares[name] = float(
            (np.abs((seen - form.low) * form.rate - form.top / 2) > form.top / 2 + 0.5).mean()
        )
    return shares


def _ranges(values: Array, tail: float, shared: bool) -> tuple[Array, Array]:
    """The ends, each [operands, in], for `values` [operands, samples, in]."""
    axes = (1, 2) if shared else (1,)
    if tail > 0:
        thinned = values[:, :: max(1, values.size // _RANGE_VALUES) | 1]
        low, high = np.quantile(thinned, [tail, 1 - tail], axes, keepdims=True)
    else:
        low, high = values.min(axes, keepdims=True), values.max(axes, keepdims=True)
    # An input that the data never moves still gets room to move.
    width = np.maximum(high - low, 0.05 * np.median(high - low) + 1e-4 * np.abs(high) + 1e-12)
    spare = (width - (high - low)) / 2 + width * max(0.0, -tail)
    shape = (len(values), values.shape[2])
    return np.broadcast_to((low - spare)[:, 0], shape), np.broadcast_to((high + spare)[:, 0], shape)


def tabulate(layer: Kan, low: Array, high: Array, bits: int) -> Kan:
    """The integer form of a quantized layer, for inputs between `low` and `high`."""
    top = (1 << bits) - 1
    low, rate = low.astype(np.float32), (top / (high - low.astype(np.float64))).astype(np.float32)

    def sample(codes: Array) -> Array:  # [in, slots, codes]
        points = low[:, None] + codes[:, None] / rate[:, None].astype(np.float64)
        return np.moveaxis(features(layer, *points), 0, -1)

    values = sample(np.arange(top + 1.0)) if bits <= 8 else np.empty(0)
    for power in (n for n in _SEGMENTS if n < bits > 8):
        fine = sample(np.linspace(0, top + 1, (2 << power) + 1))
        values = fine[..., ::2]
        error = np.abs((values[..., 1:] + values[..., :-1]) / 2 - fine[..., 1::2])
        fine_enough = (error.max((0, 2)) <= np.abs(values).max((0, 2)) * 2.0 ** (3 - bits)).all()
        distinct = len({row.tobytes() for row in values.reshape(-1, values.shape[-1])})
        if fine_enough or (power >= 8 and distinct << power > _TABLE_ENTRIES):
            break
    if not np.isfinite(values).all():
        raise KancError(
            "a basis is not finite over the range of the data, so it cannot be tabulated"
        )

    first, span = layer.first_term if layer.terms else 0, feature_span(bits, layer.bits) - 1
    base, terms = (
        part.max(initial=0) - part.min(initial=0) for part in np.split(values, [first], 1)
    )
    step = max(terms / span, base / span / 2**15, 1e-30)
    shift = max(0, int(np.ceil(np.log2(max(base, 1e-300) / span / step))))
    while True:
        steps = np.where(np.arange(layer.slots) < first, step * 2**shift, step)[:, None]
        whole = np.rint(values / steps).astype(np.int16).reshape(-1, values.shape[-1])
        rows: dict[bytes, int] = {}
        row = np.array([rows.setdefault(entries.tobytes(), len(rows)) for entries in whole])
        table = whole[np.unique(row, return_index=True)[1]]
        form = IntegerForm(
            bits, low, rate, table, row.reshape(layer.inputs, -1), float(np.float32(step)), shift
        )
        if form.worst_sum(layer.weight, layer.first_term) <= ACCUMULATOR_LIMIT:
            return replace(layer, integer=form)
        step *= 1.5  # coarser features, until no sum can overflow
