"""The files of a C folder."""

import math
import re

from kanc.backends.c.dialect import Source
from kanc.backends.c.floats import emit_float_layer
from kanc.backends.c.integers import emit_integer_layer
from kanc.backends.cfamily.buffers import Buffers, is_view
from kanc.backends.cfamily.code import identifier, template
from kanc.backends.cfamily.ops import emit_op
from kanc.backends.cfamily.signature import macros, markdown
from kanc.ir.arrays import show
from kanc.ir.cost import products
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph, Node
from kanc.ir.layers import Kan
from kanc.ir.ops import Recurrent
from kanc.ir.printer import mnemonic
from kanc.ir.rewrites.gathering import compact_graph

_MOST_ROWS = 96  # in a block: enough to pay for reading the weights once
_BLOCK_FLOATS = 1 << 16
_THREAD_WORK = 10_000_000  # byte products that take about as long as starting a thread
_NO_FUSING = """
/* Results match the golden model to the bit only if no multiply and add are fused. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off")
#else
#pragma STDC FP_CONTRACT OFF
#endif
"""


def compiler_flags(integer: bool) -> list[str]:
    fusing = "off" if integer else "fast"
    return ["-std=c99", "-O3", f"-ffp-contract={fusing}", "-fno-math-errno", "-fno-trapping-math"]


def default_prefix(folder: str) -> str:
    name = identifier(folder).lower()
    return name if name[:1].isalpha() and name != "kan" else f"model_{name}".rstrip("_")


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", prefix) or prefix.lower() == "kan":
        raise KancError(
            f"the prefix {prefix!r} is not free as a C name. Use letters, digits and underscores."
        )


def to_c(graph: Graph, prefix: str) -> dict[str, str | bytes]:
    """The files of the folder, by name. `prefix` starts every public symbol."""
    check_prefix(prefix)
    graph = compact_graph(graph)
    code = Source(graph.is_integer)
    code("/* The model, one function for each node. model.c includes this once for each kernel. */")
    code('#include "kan_kernels.h"', "")
    buffers = Buffers(graph)
    row_floats = sum(buffers.sizes)
    places = buffers.places(
        "x", "y", lambda n: f"values + {sum(buffers.sizes[:n])} * KAN_BLOCK" if n else "values"
    )
    calls = [
        _emit_node(code, graph, number, node, places) for number, node in enumerate(graph.nodes)
    ]
    code.reserve("float", "values", each_row=row_floats)
    with code.block(
        "KAN_FUNCTION void KAN(run)(const float *x, float *y, int rows, kan_workspace *w)"
    ):
        code(
            "float *values = (float *)kan_aligned(w->values);",
            "(void)values;",
            *filter(None, calls),
        )
    code("", "#undef KAN_ISA")

    block = max(1, min(_MOST_ROWS, _BLOCK_FLOATS // max(row_floats, 1)))
    block -= block % 6 * (block > 6)
    features = sum(op.inputs * op.slots for op in graph.layers.values())
    work = sum(products(graph).values()) + 200 * features
    values = {
        "p": prefix,
        "P": prefix.upper(),
        "inputs": math.prod(graph.input_shape),
        "outputs": math.prod(graph.output_shape),
        "input_shape": show(graph.input_shape),
        "output_shape": show(graph.output_shape),
        "macros": macros(graph, prefix.upper()),
        "signature": markdown(graph),
        "block": block,
        "block_bytes": f"{code.workspace_bytes(block):,}",
        "row_bytes": f"{code.workspace_bytes(1):,}",
        "members": code.members(f"{prefix.upper()}_BLOCK"),
        "integer": int(graph.is_integer),
        "exactness": _NO_FUSING if graph.is_integer else "",
        "worthwhile": max(1, _THREAD_WORK // max(1, work * (1 if graph.is_integer else 2))),
        "flags": " ".join(compiler_flags(graph.is_integer)),
    }
    return {
        **{
            name: template("kanc.backends.c", name, values)
            for name in (
                "model.h",
                "model.c",
                "example.c",
                "Makefile",
                "CMakeLists.txt",
                "README.md",
            )
        },
        **{name: template("kanc.backends.c", name) for name in ("kan_kernels.h", "kan_product.h")},
        "kan_math.h": template("kanc.backends.cfamily", "kan_math.h"),
        "layers.h": code.text(),
        "weights.h": code.constants(),
    }


def _emit_node(code: Source, graph: Graph, number: int, node: Node, places: dict[str, str]) -> str:
    """Write the node's function, and return the statement that calls it."""
    op, shapes = node.op, [graph.shapes[name] for name in node.inputs]
    if is_view(graph, node):
        return ""
    code.scope = f"n{number}_{identifier(node.name)}".rstrip("_")
    result = graph.shapes[node.name]
    code(f"/* {identifier(mnemonic(op))}: {', '.join(map(show, shapes))} to {show(result)} */")
    borrows = isinstance(op, Kan | Recurrent)
    if isinstance(op, Kan) and op.groups == 1:
        (emit_integer_layer if op.integer else emit_float_layer)(code, op, shapes)
    else:
        with code.function(len(shapes), borrows), code.block("for (int r = 0; r < rows; r++)"):
            emit_op(code, op, shapes)
            code.advance(shapes, result)
    operands = ", ".join(places[name] for name in (*node.inputs, node.name))
    return f"KAN({code.scope})({operands}, rows{', w' * borrows});"
