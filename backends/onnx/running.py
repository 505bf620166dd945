"""Run an ONNX model in ONNX Runtime."""

from pathlib import Path
from typing import Any

from kanc.backends.notes import NOTES, parse_notes
from kanc.backends.runner import Runner
from kanc.formats.files import damaged
from kanc.ir.errors import KancError
from kanc.ir.signature import Signature


def open_session(model: Path | bytes, threads: int | None) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads or 0, 4
    try:
        return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise damaged(model if isinstance(model, Path) else Path("the model"), error) from None


def onnx_runner(model: Path | bytes, threads: int | None = None) -> Runner:
    session = open_session(model, threads)
    source, result = session.get_inputs()[0], session.get_outputs()[0]
    shapes = [tuple(end.shape[1:]) for end in (source, result)]
    if not all(isinstance(size, int) for shape in shapes for size in shape):
        raise KancError(
            "this ONNX model has free axes besides the batch. Give one that kanc wrote."
        )
    name, outputs = source.name, [result.name]
    notes = session.get_modelmeta().custom_metadata_map.get(NOTES, "{}")
    signature = Signature.from_json(parse_notes(notes, Path("the model")).get("signature", {}))
    return Runner(shapes[0], shapes[1], lambda x: session.run(outputs, {name: x})[0], signature)
