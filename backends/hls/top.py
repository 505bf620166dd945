"""The design's source: one function for each node, and the top function that runs them in turn."""

import math
from collections import Counter
from typing import Any

import numpy as np

from kanc.backends.cfamily.buffers import Buffers, is_view
from kanc.backends.cfamily.code import identifier, plus
from kanc.backends.cfamily.ops import emit_op
from kanc.backends.hls.device import AXI_PORT, RESOURCES, Device
from kanc.backends.hls.dialect import Design
from kanc.backends.hls.layers import LayerWriter
from kanc.backends.hls.schedule import Option, Scheduler, has_lanes
from kanc.backends.hls.weights import Lanes, Layout
from kanc.ir.arrays import show
from kanc.ir.graph import INPUT, Graph, Node
from kanc.ir.layers import Kan
from kanc.ir.printer import mnemonic

TOP = "kan_top"


class Source:
    def __init__(self, graph: Graph, device: Device, store: str) -> None:
        self.graph, self.device, self.buffers = graph, device, Buffers(graph)
        self.nodes = [node for node in graph.nodes if not is_view(graph, node)]
        self.scopes = {
            node.name: f"n{n}_{identifier(node.name)}".rstrip("_")
            for n, node in enumerate(graph.nodes)
        }
        readers = [
            node for node in self.nodes for name in node.inputs if self.buffers.home[name] == INPUT
        ]
        first = readers[0]
        is_dense = (
            isinstance(first.op, Kan)
            and len(graph.shapes[first.inputs[0]]) == len(first.inputs) == 1
        )
        self.port_reader = first.name if is_dense and len(readers) == 1 else None

        layers = {n.name: n.op for n in self.nodes if isinstance(n.op, Kan) and has_lanes(n.op)}
        self.parts = {
            node.name: self._write(node, None) for node in self.nodes if node.name not in layers
        }
        self.layouts: dict[str, Layout] = {}
        fixed = sum((part.area for part in self.parts.values()), self._top(dry=True).area)
        for name, lanes in Scheduler(layers, self._try, fixed, device).choose(store).items():
            node = graph.by_name[name]
            self.layouts[name] = Layout(layers[name], graph.shapes[node.inputs[0]], lanes, device)
            self.parts[name] = self._write(node, lanes)
        self.top = self._top(dry=False)

    @property
    def beats(self) -> int:
        return sum(layout.image_beats for layout in self.layouts.values())

    @property
    def arguments(self) -> list[str]:
        return ["const float *x", "float *y", *["const ap_uint<128> *weights"] * bool(self.beats)]

    def _try(self, name: str, lanes: Lanes) -> Option:
        part = self._write(self.graph.by_name[name], lanes)
        return Option(lanes, part.efforts[part.scope].cycles, part.area)

    def _write(self, node: Node, lanes: Lanes | None) -> Design:
        code = Design(self.graph.is_integer, self.device)
        code.scope = self.scopes[node.name]
        shapes, result = (
            [self.graph.shapes[name] for name in node.inputs],
            self.graph.shapes[node.name],
        )
        code(
            f"// {identifier(mnemonic(node.op))}: {', '.join(map(show, shapes))} to {show(result)}"
        )
        if isinstance(node.op, Kan) and lanes is not None:
            layout = Layout(node.op, shapes[0], lanes, self.device)
            store = "streamed from DDR" if lanes.streamed else "on chip"
            code(
                f"// {lanes.outputs} outputs by {layout.width // lanes.outputs} features a cycle, "
                f"with weights {store}"
            )
            LayerWriter(code, layout, shapes, node.name == self.port_reader).emit()
            return code
        arguments = [f"const float x{n}[{math.prod(shape)}]" for n, shape in enumerate(shapes)]
        with code.function(code.scope, [*arguments, f"float y[{math.prod(result)}]"]):
            emit_op(code, node.op, shapes)
        return code

    def _top(self, dry: bool) -> Design:
        """With `dry`, only its own area counts, and that includes a weight port it may not need."""
        code, graph = Design(False, self.device), self.graph
        code.scope = "top"
        inputs, outputs = math.prod(graph.input_shape), math.prod(graph.output_shape)
        with code.function(TOP, self.arguments, top=True):
            ports = {"x": f"bundle=data depth={inputs}", "y": f"bundle=data depth={outputs}"}
            if self.beats or dry:
                ports["weights"] = (
                    f"bundle=stream depth={self.beats} max_read_burst_length=256 "
                    "num_read_outstanding=4"
                )
            for name, settings in ports.items():
                code.pragma(f"interface mode=m_axi port={name} offset=slave {settings}")
            for name in (*ports, "return"):
                code.pragma(f"interface mode=s_axilite port={name} bundle=control")
            code.area.update({name: size * len(ports) for name, size in AXI_PORT.items()})
            sizes = {f"values{n}": size for n, size in enumerate(self.buffers.sizes)} | {
                "result": outputs
            }
            for name, size in (sizes | ({} if self.port_reader else {"inputs": inputs})).items():
                code.ram("float", name, (size,), 32, ports="2p")
            if not self.port_reader:
                with code.sweep("load", [("i", inputs)], axi="burst") as (i,):
                    code(f"inputs[{i}] = x[{i}];")
            if not dry:
                self._calls(code)
            with code.sweep("store", [("o", outputs)], axi="burst") as (o,):
                code(f"y[{o}] = result[{o}];")
        return code

    def _calls(self, code: Design) -> None:
        places = self.buffers.places(
            "x" if self.port_reader else "inputs", "result", lambda n: f"values{n}"
        )
        start = 0
        for node in self.nodes:
            part, layout = self.parts[node.name], self.layouts.get(node.name)
            arguments = [places[name] for name in (*node.inputs, node.name)]
            if layout is not None and layout.image_beats:
                arguments.append(plus("weights", start))
                start += layout.image_beats
            code.call(part.scope, *arguments, effort=part.efforts[part.scope])

    def text(self) -> str:
        return (
            "".join(
                part.text() for part in (*(self.parts[node.name] for node in self.nodes), self.top)
            ).rstrip()
            + "\n"
        )

    def constants(self) -> str:
        parts = [self.parts[node.name] for node in self.nodes]
        return "\n\n".join(
            text
            for part in parts
            for text in (*(render() for render in part.banks.values()), *part.tables.values())
        )

    def image(self) -> bytes:
        """The streamed weights, in the order that they are read."""
        streamed = (self.layouts[n.name] for n in self.nodes if n.name in self.layouts)
        return b"".join(
            layout.packed().astype(np.dtype("<u4")).tobytes()
            for layout in streamed
            if layout.image_beats
        )

    def estimate(self) -> dict[str, Any]:
        def figures(cycles: int, area: Counter[str]) -> dict[str, Any]:
            return {
                "cycles": cycles,
                "latency_us": cycles * self.device.clock / 1000,
                **{name: area[name] for name in RESOURCES},
            }

        rows = []
        for node in self.nodes:
            part, layout = self.parts[node.name], self.layouts.get(node.name)
            row = {"name": node.name, **figures(part.efforts[part.scope].cycles, part.area)}
            if layout is not None:
                row |= {
                    "lanes": layout.width,
                    "weights": "ddr" if layout.lanes.streamed else "onchip",
                }
            rows.append(row)
        effort = self.top.efforts[TOP]
        rows.append(
            {
                "name": "ports and buffers",
                **figures(effort.cycles - sum(row["cycles"] for row in rows), self.top.area),
            }
        )
        return {
            "estimate": True,
            **figures(
                effort.cycles, sum((part.area for part in self.parts.values()), self.top.area)
            ),
            "part": self.device.part,
            "clock_ns": self.device.clock,
            "budget": self.device.budget,
            "available": dict(self.device.available),
            "streamed_bytes": 16 * self.beats,
            "layers": rows,
            "trips": dict(effort.trips),
        }
