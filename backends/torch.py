"""The PyTorch back end: a `torch.fx.GraphModule`, and the `.pt2` file of one."""

from pathlib import Path

import torch
from torch import Tensor, fx, nn

from kanc.ir.arrays import along
from kanc.ir.graph import Graph
from kanc.ir.torch_module import LayerModule, Network, tensor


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


def save_pt2(graph: Graph, path: Path, notes: dict[str, str]) -> None:
    """Write a program that `torch.export.load` opens. Quantized weights are stored as int8."""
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
    with path.open("wb") as file:
        torch.export.save(program, file, extra_files=notes)


def _trace(network: Network) -> fx.GraphModule:
    tracer = _Inliner()
    return fx.GraphModule(network, tracer.trace(network), "KAN")


class _Inliner(fx.Tracer):
    proxy_buffer_attributes = True

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return False
