"""The files of a Vitis HLS component."""

import math
from typing import Any

import numpy as np

from kanc.backends.cfamily.code import template
from kanc.backends.cfamily.signature import macros, markdown
from kanc.backends.hls.device import RESOURCES, UNCERTAINTY, Device
from kanc.backends.hls.top import Source
from kanc.ir.arrays import Array, show
from kanc.ir.errors import KancError
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Graph
from kanc.ir.rewrites.gathering import compact_graph

_TEMPLATES = (
    "kan.h",
    "kan.cpp",
    "weights.h",
    "testbench.cpp",
    "hls_config.cfg",
    "run.tcl",
    "host.py",
    "README.md",
)
_FLOAT_TOLERANCE = 1e-4


def to_hls(
    graph: Graph, device: Device, store: str, x: Array
) -> tuple[dict[str, str | bytes], dict[str, Any]]:
    """The files of the component, and its estimate. `x` gives the testbench its vectors."""
    source = Source(compact_graph(graph), device, store)
    y = interpret(graph, x).reshape(len(x), -1)
    sound = np.abs(y).max(1) < 1e30
    if not sound.any():
        raise KancError(
            "the model's outputs are not finite on any row, so a testbench has no vectors. Pass "
            "--data."
        )
    estimate = source.estimate()
    vectors = {"golden_inputs.bin": x[sound], "golden_outputs.bin": y[sound]}
    files: dict[str, str | bytes] = {
        name: rows.astype("<f4").tobytes() for name, rows in vectors.items()
    }
    if source.beats:
        files["weights.bin"] = source.image()
    values = {
        "inputs": math.prod(graph.input_shape),
        "outputs": math.prod(graph.output_shape),
        "input_shape": show(graph.input_shape),
        "output_shape": show(graph.output_shape),
        "macros": macros(graph, "KAN"),
        "signature": markdown(graph),
        "beats": source.beats,
        "arguments": ", ".join(source.arguments),
        "functions": source.text(),
        "constants": source.constants(),
        "vectors": int(sound.sum()),
        "tolerance": 0.0 if graph.is_integer else _FLOAT_TOLERANCE,
        "arithmetic": "integer products on fixed-point activations"
        if graph.is_integer
        else "float32 activations",
        "part": device.part,
        "clock": f"{device.clock:g}",
        "megahertz": f"{1000 / device.clock:g}",
        "uncertainty": f"{UNCERTAINTY:.0%}",
        "config_data": "\n".join(f"tb.file={name}" for name in files),
        "tcl_data": "\n".join(f"add_files -tb {name}" for name in files),
        "estimate": " | ".join(
            [
                f"{estimate['cycles']:,}",
                f"{estimate['latency_us']:,.1f}",
                *(f"{estimate[name]:,} of {device.available[name]:,}" for name in RESOURCES),
            ]
        ),
    }
    files |= {
        name: template("kanc.backends.hls", f"{name}.in" if name.endswith(".py") else name, values)
        for name in _TEMPLATES
    }
    files["kan_math.h"] = template("kanc.backends.cfamily", "kan_math.h")
    return files, estimate
