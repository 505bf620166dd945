"""A graph as a differentiable torch module, for calibration, training and the torch back end."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kanc.ir import ops
from kanc.ir.arrays import Array, Shape, along
from kanc.ir.expr import Expr, evaluate, split_gain
from kanc.ir.graph import Graph, Node
from kanc.ir.layers import FLOAT_BITS, Branch, Edges, Kan, Layer, Window


def _bound(a: Any, b: Any, side: str, pick: Callable[..., Tensor]) -> Tensor:
    a, b = (b, a) if isinstance(a, float) else (a, b)
    bound: dict[str, Any] = {side: b}
    return torch.clamp(a, **bound) if isinstance(b, float) else pick(a, b)


def _ramp(x: Tensor, slope: float, offset: float) -> Tensor:
    return F.hardtanh(torch.rsub(x, offset, alpha=-slope), 0.0, 1.0)


def _hat(past: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    """Without comparisons, which cost several times as much. At 0, `rise` keeps its slope."""
    beyond = _ramp(past.detach(), 1 / _TINY, 1.0)
    return torch.lerp(torch.threshold(rise, -_TINY, 0.0), fall.relu(), beyond)


_TINY = torch.finfo(torch.float32).tiny
_SAME_NAME = ("abs", "sign", "relu", "square", "sqrt", "exp", "log", "erf", "sigmoid", "where")
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "tanh", "atanh")
PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME + _TRIGONOMETRIC},
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul")},
    "div": operator.truediv,
    "less": operator.lt,
    "min": lambda a, b: _bound(a, b, "max", torch.minimum),
    "max": lambda a, b: _bound(a, b, "min", torch.maximum),
    "cube": lambda x: x**3,
    "silu": F.silu,
    "ramp": _ramp,
    # At 0, abs has no slope, where leaky_relu has its negative one.
    "distance": lambda x, centre: F.leaky_relu(centre - x, -1.0),
    "hat": _hat,
}


def compute(expr: Expr, variables: Mapping[str, Any]) -> Tensor:
    result: Tensor = evaluate(expr, variables, PRIMITIVES, float)
    return result


def tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def array(values: Tensor) -> Array:
    return values.detach().cpu().numpy()


class Function(nn.Module):
    """An expression with its tables."""

    def __init__(self, expr: Expr, tables: Mapping[str, Array], trainable: bool = False) -> None:
        super().__init__()
        self.expr, self.names = expr, list(tables)
        for index, table in enumerate(tables.values()):
            if trainable:
                self.register_parameter(f"table{index}", nn.Parameter(tensor(table)))
            else:
                self.register_buffer(f"table{index}", tensor(table))

    def tables(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"table{index}") for index, name in enumerate(self.names)}

    def forward(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        return compute(self.expr, {"x": x, "y": y, **self.tables()})


class LocalFunction(Function):
    """Computes only the `span` terms that can be nonzero. Tables are [terms, in, *space]."""

    def __init__(self, expr: Expr, tables: Mapping[str, Array], starts: Array, span: int) -> None:
        super().__init__(expr, tables)
        self.span, self.axis = span, -starts.ndim
        self.shapes = {name: t.shape[:2] for name, t in tables.items() if len(t) > 1}
        inputs = max((table.shape[1] for table in tables.values()), default=1)
        self.starts = nn.Buffer(tensor(starts))
        self.window = nn.Buffer(tensor(along(np.arange(-span, 0), 0, starts.ndim)))
        self.columns = nn.Buffer(tensor(along(np.arange(inputs), 1, starts.ndim)))

    def forward(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        begun, tables = x >= self.starts, self.tables()
        count = begun.sum(self.axis, keepdim=True, dtype=torch.int32)
        terms = count.clamp(min=self.span) + self.window
        for name, (_, inputs) in self.shapes.items():
            tables[name] = tables[name].take(terms * inputs + self.columns if inputs > 1 else terms)
        values = compute(self.expr, {"x": x, **tables})
        return torch.zeros_like(begun, dtype=x.dtype).scatter(self.axis, terms, values)


class OpModule(nn.Module):
    """An op on a batch. `shape` is that of its first input."""

    def __init__(self, op: Any, shape: Shape) -> None:
        super().__init__()
        self.op, self.shape = op, shape

    def updated(self) -> ops.Op:
        """The op, with this module's present parameters."""
        op: ops.Op = self.op
        return op


class LayerModule(OpModule):
    """Its `weight` is [out, slots, in, *kernel], so that a product runs over contiguous inputs."""

    centre: Tensor | None  # if set, the features' mean, and `bias` is the mean output instead

    def __init__(self, op: Layer, shape: Shape) -> None:
        super().__init__(op, shape)
        self.weight = nn.Parameter(tensor(op.values().swapaxes(1, 2)))
        self.bias = nn.Parameter(tensor(op.bias))
        self.register_buffer("centre", None)
        # Stands between the parameter and the product: the mask here, gates and rounding in
        # training.
        self.effective: nn.Module = nn.Identity() if op.mask is None else Masked(op)

    def weight_and_bias(self) -> tuple[Tensor, Tensor]:
        weight = self.effective(self.weight)
        if self.centre is None:
            return weight, self.bias
        return weight, self.bias - (weight * self.centre).flatten(1).sum(1)

    def updated(self) -> Layer:
        weight, bias = map(array, self.weight_and_bias())
        layer: Layer = self.op
        return replace(layer, weight=weight.swapaxes(1, 2), bias=bias, bits=FLOAT_BITS, scale=None)


class Masked(nn.Module):
    mask: Tensor

    def __init__(self, op: Layer) -> None:
        super().__init__()
        self.register_buffer("mask", tensor(op.over_kernel(op.support).swapaxes(1, 2)))

    def forward(self, weight: Tensor) -> Tensor:
        return weight * self.mask


class KanModule(LayerModule):
    def __init__(self, op: Kan, shape: Shape) -> None:
        super().__init__(op, shape)
        self.branches = op.branches()
        self.gains = [split_gain(branch.expr)[1] for branch in self.branches]
        self.functions = nn.ModuleList(_function(op, branch) for branch in self.branches)

    def _unscaled(self, inputs: tuple[Tensor, ...]) -> Iterator[Tensor]:
        """For each branch, [..., count, in], or [rows, count, in, *space] for a convolution."""
        axis = 1 if self.op.kernel else len(self.shape)
        for branch, function in zip(self.branches, self.functions, strict=True):
            values = function(inputs[branch.operand].unsqueeze(axis))
            if max((t.shape[1] for t in branch.tables.values()), default=1) < branch.count:
                sizes = [branch.count if a == axis else -1 for a in range(len(self.shape) + 2)]
                values = values.expand(sizes)
            yield values

    def forward(self, *inputs: Tensor) -> Tensor:
        weight, bias = self.weight_and_bias()
        y = bias.reshape(-1, *[1] * len(self.op.kernel))
        # One split has one gradient, where each slice would have its own of the full size.
        weights = weight.split([branch.count for branch in self.branches], 1)
        for index, values in enumerate(self._unscaled(inputs)):
            part = _contract(self.op.window, values, weights[index].flatten(1, 2))
            y = torch.add(y, part, alpha=self.gains[index])
        return y


def _function(op: Kan, branch: Branch) -> Function:
    def laid_out(table: Array) -> Array:
        return table.T.reshape(table.T.shape + (1,) * len(op.kernel))

    expr = split_gain(branch.expr)[0]
    tables = {name: laid_out(table) for name, table in branch.tables.items()}
    if op.basis is None or not op.basis.is_sparse(branch.count):
        return Function(expr, tables)
    starts = laid_out(op.basis.kept_starts(op.kept_term_idx))
    return LocalFunction(expr, tables, starts, op.basis.span)


def _contract(window: Window | None, values: Tensor, weight: Tensor) -> Tensor:
    if window is None:
        return F.linear(values.flatten(-2), weight)
    values, padding = values.flatten(1, 2), window.before
    if window.before != window.after:
        values, padding = _pad(values, window.before, window.after), (0,) * len(padding)
    convolve = F.conv1d if len(window.stride) == 1 else F.conv2d
    return convolve(values, weight, None, window.stride, padding, window.dilation)


class IntegerModule(OpModule):
    """An integer layer. It has no gradient. Its sums are whole numbers held in float64."""

    weight: Tensor
    table: Tensor
    starts: Tensor
    low: Tensor
    rate: Tensor
    scale: Tensor
    bias: Tensor

    def __init__(self, op: Kan, shape: Shape) -> None:
        super().__init__(op, shape)
        form, spatial = op.integer, (1,) * len(op.kernel)
        assert form is not None
        self.form = form
        self.register_buffer("weight", tensor(op.weight.swapaxes(1, 2)))
        self.register_buffer("table", tensor(form.table.ravel().astype(np.int32)))
        tables = {"starts": form.row.T * form.table.shape[1], "low": form.low, "rate": form.rate}
        for name, values in (tables | {"scale": op.rescale(), "bias": op.bias}).items():
            self.register_buffer(name, tensor(values.reshape(values.shape + spatial)))

    def forward(self, *inputs: Tensor) -> Tensor:
        form, shift, parts = self.form, self.form.fraction_bits, []
        for branch in self.op.branches():
            operand = branch.operand % len(inputs)
            place = (inputs[operand] - self.low[operand]) * self.rate[operand]
            codes = place.nan_to_num().clamp(0, form.top).round().int()
            codes = codes.unsqueeze(1 if self.op.kernel else -2)
            index = self.starts[branch.slots] + codes // (1 << shift)
            values = torch.take(self.table, index)
            if shift:
                rise = torch.take(self.table, index + 1) - values
                values = values + rise * (codes % (1 << shift)) // (1 << shift)
            part = _contract(
                self.op.window, values.double(), self.weight[:, branch.slots].flatten(1, 2).double()
            )
            parts.append(
                part * (1 << form.base_shift if branch.slots.start < self.op.first_term else 1)
            )
        return sum(parts[1:], parts[0]).float() * self.scale + self.bias


def _pad(x: Tensor, before: Shape, after: Shape) -> Tensor:
    return F.pad(x, [size for side in zip(before[::-1], after[::-1], strict=True) for size in side])


class EdgesModule(LayerModule):
    def __init__(self, op: Edges, shape: Shape) -> None:
        super().__init__(op, shape)
        self.function = Function(op.expr, op.tables, trainable=True)

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.weight_and_bias()
        features: Tensor = self.function(x.unsqueeze(-2))
        return (features * weight[:, 0]).sum(-1) + bias

    def updated(self) -> Layer:
        tables: Any = {"tables": {name: array(t) for name, t in self.function.tables().items()}}
        return replace(super().updated(), **tables)


class PointwiseModule(OpModule):
    def __init__(self, op: ops.Pointwise, shape: Shape) -> None:
        super().__init__(op, shape)
        self.function = Function(op.expr, op.tables, trainable=True)

    def forward(self, *inputs: Tensor) -> Tensor:
        y: Tensor = self.function(*inputs)
        return y

    def updated(self) -> ops.Op:
        op: ops.Pointwise = self.op
        return replace(op, tables={name: array(t) for name, t in self.function.tables().items()})


class NormModule(OpModule):
    average: Tensor
    spread: Tensor
    members: Tensor

    def __init__(self, op: ops.Norm, shape: Shape) -> None:
        super().__init__(op, shape)
        self.gain, self.shift = nn.Parameter(tensor(op.gain)), nn.Parameter(tensor(op.shift))
        if not op.is_regular:
            for name, matrix in zip(("average", "spread"), op.averaging(), strict=True):
                self.register_buffer(name, tensor(matrix).float())
            self.register_buffer("members", tensor(along(op.members, 0, 2)).float())

    def normalize(self, x: Tensor) -> Tensor:
        op, outer = self.op, self.shape[: self.op.axis]
        if op.is_regular:
            size = math.prod(self.shape[op.axis :]) // len(op.groups)
            runs = x.reshape(-1, *outer, len(op.groups), size)
            return F.layer_norm(runs, (size,), eps=op.eps).reshape(-1, *self.shape)

        def mean(values: Tensor) -> Tensor:
            return (values.mean(-1) @ self.average @ self.spread).unsqueeze(-1)

        x = x.reshape(-1, *self.shape[: op.axis + 1], math.prod(self.shape[op.axis + 1 :]))
        centred = (x - mean(x)) * self.members
        return (centred * torch.rsqrt(mean(centred.square()) + op.eps)).reshape(-1, *self.shape)

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, self.normalize(x), self.gain)

    def updated(self) -> ops.Op:
        op: ops.Norm = self.op
        return replace(op, gain=array(self.gain), shift=array(self.shift))


class PlainModule(OpModule):
    """An op without parameters."""

    index: Tensor

    def __init__(self, op: ops.Op, shape: Shape) -> None:
        super().__init__(op, shape)
        if isinstance(op, ops.Take):
            self.register_buffer("index", tensor(op.index).long())

    def forward(self, *inputs: Tensor) -> Tensor:
        x = inputs[0]
        match self.op:
            case ops.Pool() as pool:
                return self._pool(pool, x)
            case ops.Softmax(axis=axis, log=log):
                return x.log_softmax(axis + 1) if log else x.softmax(axis + 1)
            case ops.Reshape(to=to):
                return x.reshape(-1, *to)
            case ops.Transpose(order=order):
                return x.permute(0, *(axis + 1 for axis in order))
            case ops.Take(axis=axis):
                return x.index_select(axis + 1, self.index)
            case ops.Concat(axis=axis):
                return torch.cat(inputs, axis + 1)
            case ops.Pad(before=before, after=after):
                return _pad(x, before, after)
        raise NotImplementedError(type(self.op).__name__)

    def _pool(self, op: ops.Pool, x: Tensor) -> Tensor:
        if not op.axes:
            return x
        if op.is_reduction(self.shape):
            axes = [axis + 1 for axis in op.axes]
            return x.amax(axes, keepdim=True) if op.kind == "max" else x.mean(axes, keepdim=True)
        pool = F.max_pool2d if op.kind == "max" else F.avg_pool2d
        if len(self.shape) == 3:
            return pool(x, op.kernel[1:], op.stride[1:])
        return pool(x.unsqueeze(2), op.kernel, op.stride).squeeze(2)


_MODULES: dict[type[ops.Op], Callable[[Any, Shape], OpModule]] = {
    Kan: KanModule,
    Edges: EdgesModule,
    ops.Pointwise: PointwiseModule,
    ops.Norm: NormModule,
}


def lower_op(op: ops.Op, shape: Shape) -> OpModule:
    if isinstance(op, Kan) and op.integer is not None:
        return IntegerModule(op, shape)
    return _MODULES.get(type(op), PlainModule)(op, shape)


class Network(nn.Module):
    """A whole graph. Quantized weights become the floats that they stand for."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.source = graph
        self.places = {node.name: place for place, node in enumerate(graph.nodes)}
        self.steps = nn.ModuleList(
            lower_op(node.op, graph.shapes[node.inputs[0]]) for node in graph.nodes
        )

    def step(self, name: str) -> Any:
        return self.steps[self.places[name]]

    def run_node(self, node: Node, inputs: list[Tensor]) -> Tensor:
        y: Tensor = self.step(node.name)(*inputs)
        return y

    def forward(self, x: Tensor) -> Tensor:
        return self.source.fold(x, self.run_node)

    def to_graph(self) -> Graph:
        """The graph with this module's present parameters."""
        return self.source.with_ops({name: self.step(name).updated() for name in self.places})
