"""`kanc.export`: write an artifact, and run it against the interpreter before it is kept."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kanc.api import folders
from kanc.api.description import describe
from kanc.api.running import NOTES, runner
from kanc.atomic import check_writable, staged
from kanc.backends.cfamily.building import MissingToolError
from kanc.calibration import ranks
from kanc.calibration.fidelity import row_errors
from kanc.data import DataLike
from kanc.ir import file
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, log, warn
from kanc.ir.graph import Graph
from kanc.ir.interpreter import interpret
from kanc.ir.layers import Kan
from kanc.ir.verifier import verify
from kanc.passes import Context, Pipeline, QuantizeActivations, Search
from kanc.passes.pipeline import make_context

if TYPE_CHECKING:
    from torch import fx

    from kanc.training.model import Trainable

_FILE_KINDS = ("onnx", "pt2", "kanc")
_CHECK_ROWS = 32
# The error past which a row gets a warning, and past which many rows get a refusal.
_FLOAT = (1e-4, 1e-2)
_GOLDEN = (0.0, 0.0)  # integer C and HLS match to the bit
_FLIPPED = (5e-2, 2e-1)  # other runtimes round norms their own way, which flips a few codes


def to_module(graph: Graph) -> "fx.GraphModule":
    """The graph as a differentiable `torch.fx.GraphModule`."""
    from kanc.backends.torch import to_module

    return to_module(verify(graph))


def trainable(graph: Graph) -> "Trainable":
    """The graph as a module for your own training loop, with `penalty()` and `to_graph()`."""
    from kanc.training.model import Trainable

    return Trainable(verify(graph))


def export(
    graph: Graph,
    path: str | os.PathLike[str],
    *,
    target: str | None = None,
    data: DataLike | None = None,
    **options: Any,
) -> Path:
    """Write `graph` as the file that the suffix of `path` names, or as a folder for `target`.

    It is checked on rows of `data`, or else on random rows. `options` are the target's flags.
    Under torchrun, only rank 0 writes.
    """
    path = Path(path)
    if not isinstance(graph, Graph):
        raise KancError("export takes a graph. Get one from kanc.compile, kanc.load or kanc.trace.")
    destination = Destination(path, target, options)
    context = make_context(graph, data)
    graph = destination.prepare(graph, context)
    if ranks.place()[0] == 0:
        with staged(path) as scratch:
            destination.write(graph, scratch, context.data.x if context.data else None)
    return path


class Destination:
    """An artifact to be written. Making one refuses a path or an option that cannot work."""

    def __init__(
        self,
        path: Path,
        target: str | None,
        options: dict[str, Any],
        inputs: Iterable[Path | None] = (),
    ) -> None:
        self.path, self.kind = path, target or path.suffix.lower().lstrip(".")
        self.options = {key: value for key, value in options.items() if value is not None}
        if target not in (None, *folders.OPTIONS, *_FILE_KINDS):
            raise KancError(
                f"there is no target {target!r}. The targets are {', '.join(folders.OPTIONS)}."
            )
        self.is_folder = target in folders.OPTIONS
        if not self.is_folder and (
            self.kind not in _FILE_KINDS or path.suffix.lower() != f".{self.kind}"
        ):
            raise KancError(
                f"{path} names no kind of artifact. End it in .onnx, .pt2 or .kanc, or pass "
                "--target c or hls for a folder."
            )
        for key in sorted(self.options.keys() - folders.OPTIONS.get(self.kind, set())):
            raise KancError(
                f"--{key.replace('_', '-')} does not apply to a {self.kind} artifact. Drop it, or "
                "check --target."
            )
        check_writable(path, inputs, self.is_folder)
        if self.is_folder:
            folders.check(path, self.kind, self.options)

    def adapt(self, pipeline: Pipeline, context: Context) -> Pipeline:
        """A search for C or HLS judges its candidates as the integer models that they will be."""
        *before, last = pipeline.passes or (None,)
        if not self.is_folder or not isinstance(last, Search) or last.act or context.data is None:
            return pipeline
        return Pipeline([*filter(None, before), replace(last, act=_activation_bits(context))])

    def prepare(self, graph: Graph, context: Context) -> Graph:
        """With data, a quantized design gets an integer datapath."""
        rounded = [op.scale is not None for op in graph.layers.values() if isinstance(op, Kan)]
        if self.kind == "hls" and len(rounded) < len(graph.layers):
            log.warning(
                "hls: layers with a function for each edge stay float32, with their weights on chip"
            )
        if self.kind != "hls" or graph.is_integer or not any(rounded):
            return graph
        if context.data is None or not all(rounded):
            log.warning(
                "hls: activations stay float32. With --data and every layer quantized, the "
                "datapath is integer."
            )
            return graph
        return Pipeline([QuantizeActivations(bits=_activation_bits(context))]).apply(graph, context)

    def write(self, graph: Graph, scratch: Path, x: Array | None) -> dict[str, Any]:
        """Write the artifact at `scratch` and check it. Returns what the report says of it."""
        description = describe(verify(graph))
        found: dict[str, Any] = {"path": str(self.path), "kind": self.kind}
        x = random_rows(graph, _CHECK_ROWS) if x is None else x
        if not self.is_folder:
            _write_file(
                graph, scratch, self.kind, {NOTES: json.dumps(description, separators=(",", ":"))}
            )
            return found | {"bytes": scratch.stat().st_size, "error": _check(graph, scratch, x)}

        found |= folders.write(graph, self.path, scratch, self.kind, self.options, description, x)
        try:
            error = _check(graph, scratch, x, self.options.get("ap_include"))
        except MissingToolError as missing:
            warn(f"{self.path} was not checked against the interpreter: {missing}")
            error = None
        folders.keep_other_files(self.path, scratch)
        return found | {"error": error}


def _activation_bits(context: Context) -> int:
    return 8 if context.task == "classify" else 16


def random_rows(graph: Graph, count: int) -> Array:
    """For checks only, never for fitting. Half are positive, for models that need that."""
    rows = np.random.default_rng(0).uniform(-1, 1, (count, *graph.input_shape)).astype(np.float32)
    rows[1::2] = np.abs(rows[1::2])
    return rows


def _write_file(graph: Graph, path: Path, kind: str, notes: dict[str, str]) -> None:
    if kind == "onnx":
        import onnx

        from kanc.backends.onnx import to_onnx

        model = to_onnx(graph)
        onnx.helper.set_model_props(model, notes)
        path.write_bytes(model.SerializeToString())
    elif kind == "pt2":
        from kanc.backends.torch import save_pt2

        save_pt2(graph, path, notes)
    else:
        path.write_bytes(file.to_bytes(graph))


def _check(graph: Graph, path: Path, x: Array, ap_include: Path | None = None) -> float:
    x = x[:_CHECK_ROWS]
    errors = row_errors(runner(path, ap_include=ap_include)(x), interpret(graph, x))
    expected, broken = _FLOAT if not graph.is_integer else _GOLDEN if path.is_dir() else _FLIPPED
    worst = float(errors.max())
    # One row near a pole of the model can be far off in float32; a faulty lowering spoils many.
    if np.quantile(errors, 0.75, method="lower") > broken:
        raise KancError(
            f"the artifact differs from the reference interpreter by {worst:.1e}, so it was not "
            "kept. If the model is not this sensitive to float32 rounding, report it as a fault "
            "in kanc."
        )
    if worst > expected:
        warn(
            f"on {int((errors > expected).sum())} of {len(x)} rows, the artifact differs from the "
            f"interpreter by up to {worst:.1e}. Compare it with the source on your own data."
        )
    return worst
