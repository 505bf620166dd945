"""`kanc.export`: write an artifact, and run it against the interpreter before it is kept."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kanc.api.description import describe
from kanc.api.running import NOTES, runner
from kanc.atomic import check_writable, staged
from kanc.calibration import ranks
from kanc.calibration.fidelity import row_errors
from kanc.data import DataLike, load_for
from kanc.ir import file
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, warn
from kanc.ir.graph import Graph
from kanc.ir.interpreter import interpret
from kanc.ir.verifier import verify

if TYPE_CHECKING:
    from torch import fx

    from kanc.training.model import Trainable

_FILE_KINDS = ("onnx", "pt2", "kanc")
_CHECK_ROWS = 32
_EXPECTED, _BROKEN = 1e-4, 1e-2


def to_module(graph: Graph) -> "fx.GraphModule":
    """The graph as a differentiable `torch.fx.GraphModule`."""
    from kanc.backends.torch import to_module

    return to_module(verify(graph))


def trainable(graph: Graph) -> "Trainable":
    """The graph as a module for your own training loop, with `penalty()` and `to_graph()`."""
    from kanc.training.model import Trainable

    return Trainable(verify(graph))


def export(graph: Graph, path: str | os.PathLike[str], *, data: DataLike | None = None) -> Path:
    """Write `graph` as the artifact that the suffix of `path` names: .onnx, .pt2 or .kanc.

    It is checked on rows of `data`, or else on random rows. Under torchrun, only rank 0 writes.
    """
    path = Path(path)
    if not isinstance(graph, Graph):
        raise KancError("export takes a graph. Get one from kanc.compile, kanc.load or kanc.trace.")
    kind = artifact_kind(path)
    check_writable(path)
    if ranks.place()[0] == 0:
        with staged(path) as scratch:
            write(graph, scratch, kind, None if data is None else load_for(graph, data, "test").x)
    return path


def artifact_kind(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _FILE_KINDS:
        raise KancError(f"{path} names no kind of artifact. End it in .onnx, .pt2 or .kanc.")
    return kind


def random_rows(graph: Graph, count: int) -> Array:
    """For checks only, never for fitting. Half are positive, for models that need that."""
    rows = np.random.default_rng(0).uniform(-1, 1, (count, *graph.input_shape)).astype(np.float32)
    rows[1::2] = np.abs(rows[1::2])
    return rows


def write(graph: Graph, path: Path, kind: str, x: Array | None) -> dict[str, Any]:
    """Write and check an artifact. Returns what the report says of it."""
    notes = {NOTES: json.dumps(describe(verify(graph)), separators=(",", ":"))}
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
    x = random_rows(graph, _CHECK_ROWS) if x is None else x[:_CHECK_ROWS]
    return {"kind": kind, "bytes": path.stat().st_size, "error": _check(graph, path, x)}


def _check(graph: Graph, path: Path, x: Array) -> float:
    errors = row_errors(runner(path)(x), interpret(graph, x))
    worst = float(errors.max())
    # One row near a pole of the model can be far off in float32; a faulty lowering spoils many.
    if np.quantile(errors, 0.75, method="lower") > _BROKEN:
        raise KancError(
            f"the artifact differs from the reference interpreter by {worst:.1e}, so it was not "
            "kept. If the model is not this sensitive to float32 rounding, report it as a fault "
            "in kanc."
        )
    if worst > _EXPECTED:
        warn(
            f"on {int((errors > _EXPECTED).sum())} of {len(x)} rows, the artifact differs from the "
            f"float64 interpreter by up to {worst:.1e}. Compare it with the source on your "
            "own data."
        )
    return worst
