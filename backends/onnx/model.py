"""A graph as an ONNX model."""

import onnx

from kanc.backends.onnx.integer import lower_integer
from kanc.backends.onnx.layers import lower_edges, lower_kan
from kanc.backends.onnx.ops import lower_op
from kanc.backends.onnx.writer import Writer
from kanc.ir.graph import INPUT, Graph, Node
from kanc.ir.layers import Edges, Kan


def to_onnx(graph: Graph) -> onnx.ModelProto:
    writer = Writer()

    def lower(node: Node, inputs: list[str]) -> str:
        writer.scope, shape = node.name, graph.shapes[node.inputs[0]]
        if isinstance(node.op, Kan) and node.op.integer is not None:
            return lower_integer(writer, node.op, node.op.integer, inputs, shape)
        if isinstance(node.op, Kan):
            return lower_kan(writer, node.op, inputs, shape)
        if isinstance(node.op, Edges):
            return lower_edges(writer, node.op, inputs[0], shape)
        return lower_op(writer, node.op, inputs, shape)

    return writer.finish(graph.input_shape, graph.fold(INPUT, lower), graph.output_shape)
