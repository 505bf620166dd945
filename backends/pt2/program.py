"""A graph as a `torch.fx.GraphModule`, and the `.pt2` file of one."""

import io

import torch
from torch import Tensor, fx, nn

from kanc.ir.arrays import along
from kanc.ir.evaluators.torch_module import LayerModule, Network, tensor
from kanc.ir.graph import Graph


class _Dequantize(nn.Module):
    scale: Tensor

    def __init__(self, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale)

    def forward(self, codes: Tensor) -> Tensor:
        return codes * self.scale


def to_module(graph: Graph) -> fx.GraphModule:
    """A module of plain torch operations, differentiable in its input and its parameters."""
    return _trace(Network(graph))


def to_pt2(graph: Graph, notes: dict[str, str]) -> bytes:
    """A program that `torch.export.load` opens. Quantized weights are stored as int8."""
    network = Network(graph)
    for name, layer in graph.layers.items():
        step = network.step(name)
        if layer.scale is not None and isinstance(step, LayerModule):
            del step.weight
            step.register_buffer("weight", tensor(layer.weight.swapaxes(1, 2)))
            step.effective = _Dequantize(tensor(along(layer.scale, 0, layer.weight.ndim)))
    example = torch.zeros(2, *graph.input_shape)
    batch = {0: torch.export.Dim.DYNAMIC}
    program = torch.export.export(_trace(network), (example,), dynamic_shapes=(batch,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds paths of the machine that compiled
    # In memory, since torch's archive writer aborts the process when a file cannot be written.
    stream = io.BytesIO()
    torch.export.save(program, stream, extra_files=notes)
    return stream.getvalue()


def _trace(network: Network) -> fx.GraphModule:
    tracer = _Inliner()
    return fx.GraphModule(network, tracer.trace(network), "KAN")


class _Inliner(fx.Tracer):
    proxy_buffer_attributes = True

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return False
