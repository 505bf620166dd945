"""`kanc.runner`: NumPy in, NumPy out, for every kind of artifact."""

import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kanc.data.dataset import as_numbers, conform
from kanc.formats.files import damaged, open_zip, sniff
from kanc.ir import file
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph
from kanc.ir.interpreter import interpret

NOTES = "kanc.json"  # where an artifact keeps its description
_BATCH = 1024


@dataclass(frozen=True)
class Runner:
    """Call it on rows. They are reshaped where their size fits `input_shape`."""

    input_shape: Shape
    output_shape: Shape
    function: Callable[[Array], Array]

    def __call__(self, x: Any) -> Array:
        if type(x) is not np.ndarray or x.dtype != np.float32 or x.shape[1:] != self.input_shape:
            x = conform(as_numbers(x, "the input"), self.input_shape, "the input")
        if 0 < len(x) <= _BATCH:
            return self.function(x)
        y = np.empty((len(x), *self.output_shape), np.float32)
        for start in range(0, len(x), _BATCH):  # so that memory does not grow with the batch
            y[start : start + _BATCH] = self.function(x[start : start + _BATCH])
        return y


def runner(
    artifact: str | os.PathLike[str] | Graph,
    *,
    threads: int | None = None,
    kernel: str | None = None,
    ap_include: str | os.PathLike[str] | None = None,
) -> Runner:
    """A function that runs an artifact. A graph or `.kanc` file runs in the interpreter.

    A folder is built with the system's compiler, once. `kernel` forces one of the C kernels,
    and `ap_include` names the headers for simulating an HLS design.
    """
    if threads is not None and threads < 1:
        raise KancError(f"threads must be at least 1, not {threads}")
    if isinstance(artifact, Graph):
        graph = artifact
        return Runner(
            graph.input_shape, graph.output_shape, lambda x: _float32(interpret(graph, x))
        )
    path = Path(artifact)
    kind = kind_of(path)
    if kind is None:
        raise KancError(f"{path} is not an artifact. Make one with `kanc compile {path}`.")
    if path.is_dir():
        return _folder_runner(path, threads, kernel, ap_include)
    if kind == "kanc":
        return runner(file.read(path))
    return onnx_runner(path, threads) if kind == "onnx" else _pt2_runner(path, threads)


def _folder_runner(
    path: Path, threads: int | None, kernel: str | None, headers: str | os.PathLike[str] | None
) -> Runner:
    from kanc.backends.c.running import load_c
    from kanc.backends.hls.simulation import load_design

    notes = read_notes(path, "folder")
    try:
        shapes = tuple(notes["input_shape"]), tuple(notes["output_shape"])
        if notes["target"] == "hls":
            return Runner(*shapes, load_design(path, shapes[1], headers))
        function = load_c(path, notes["prefix"], notes["integer"], shapes[1], threads, kernel)
    except (KeyError, TypeError) as error:
        raise damaged(path / NOTES, error) from None
    return Runner(*shapes, function)


def _float32(y: Array) -> Array:
    with np.errstate(over="ignore"):
        return y.astype(np.float32)


def kind_of(path: Path) -> str | None:
    """The kind of artifact at `path`, or None for any other file."""
    if (path / NOTES).is_file():
        return str(read_notes(path, "folder").get("target"))
    found = sniff(path)
    if found == "safetensors":
        return "kanc" if path.suffix == ".kanc" or file.is_kanc(path) else None
    if found == "torch" and zipfile.is_zipfile(path):
        return "pt2" if _pt2_notes(path) is not None else None
    return "onnx" if path.suffix.lower() == ".onnx" else None


def read_notes(path: Path, kind: str) -> dict[str, Any]:
    """The description that kanc left in an artifact."""
    if path.is_dir():
        text = (path / NOTES).read_bytes()
    elif kind == "pt2":
        text = _pt2_notes(path) or b""
    else:
        text = _session(path, 1).get_modelmeta().custom_metadata_map.get(NOTES, "")
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        raise KancError(
            f"kanc did not write {path}, so it cannot describe it. Inspect the checkpoint."
        ) from None


def _pt2_notes(path: Path) -> bytes | None:
    with open_zip(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(f"/extra/{NOTES}")]
        return archive.read(names[0]) if names else None


def _session(model: Path | bytes, threads: int | None) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads or 0, 4
    try:
        return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise damaged(model if isinstance(model, Path) else Path("the model"), error) from None


def onnx_runner(model: Path | bytes, threads: int | None = None) -> Runner:
    session = _session(model, threads)
    source, result = session.get_inputs()[0], session.get_outputs()[0]
    shapes = [tuple(end.shape[1:]) for end in (source, result)]
    if not all(isinstance(size, int) for shape in shapes for size in shape):
        raise KancError(
            "this ONNX model has free axes besides the batch. Give one that kanc wrote."
        )
    name, outputs = source.name, [result.name]
    return Runner(shapes[0], shapes[1], lambda x: session.run(outputs, {name: x})[0])


def _pt2_runner(path: Path, threads: int | None) -> Runner:
    import torch

    notes = read_notes(path, "pt2")
    try:
        with path.open("rb") as stream:
            module = torch.export.load(stream).module()
    except Exception as error:  # torch's loader raises many kinds
        raise damaged(path, error) from None
    if threads is not None:
        torch.set_num_threads(threads)

    def run(x: Array) -> Array:
        with torch.inference_mode():
            return np.asarray(module(torch.tensor(x)).numpy())

    return Runner(tuple(notes["input_shape"]), tuple(notes["output_shape"]), run)
