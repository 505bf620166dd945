"""`kanc.load` and `kanc.trace`."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kanc.calibration.fidelity import row_errors
from kanc.data import DataLike, read_data
from kanc.data.dataset import checked
from kanc.formats.files import sniff
from kanc.frontends import factory
from kanc.frontends.chain import build_chain, first_width
from kanc.frontends.checkpoint import read_checkpoint
from kanc.frontends.part import USE_MODEL, Assumptions, from_module
from kanc.ir import file
from kanc.ir.arrays import Shape, show
from kanc.ir.errors import KancError, log
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Graph
from kanc.ir.verifier import verify
from kanc.pipeline.intake import Intake

if TYPE_CHECKING:
    from torch import nn

    Model = Graph | str | os.PathLike[str] | nn.Module

CHECK_TOLERANCE = 1e-4
_APPROXIMATE_TOLERANCE = 5e-2
_CHECK_ROWS = 1024


def trace(module: "nn.Module", example: Any, *, approximate: bool = False) -> Graph:
    """The graph of a live module, proved against it. The module is left untouched.

    `example` is a batch of inputs. With `approximate`, splines stand in for unknown KAN layers,
    over the range that `example` covers: it must then be real data.
    """
    from kanc.frontends.tracing import trace_module

    return verify(trace_module(module, example, approximate))


def load(
    path: str | os.PathLike[str],
    *,
    input_shape: Sequence[int] | None = None,
    model: "str | nn.Module | None" = None,
    key: str | None = None,
    assume: Mapping[str, str] | None = None,
    check: DataLike | None = None,
    approximate: bool = False,
    data: DataLike | None = None,
    label: str | None = None,
) -> Graph:
    """The graph of a checkpoint or a `.kanc` file. No code from the file is run.

    The keywords are the flags of `kanc compile`. `data` is read only with `model`, for the shape
    of an input and the range of an approximation.
    """
    path, shape = Path(path), None if input_shape is None else tuple(map(int, input_shape))
    assumptions = Assumptions(assume, checked=check is not None)
    if approximate and model is None:
        raise KancError(f"--approximate probes the layer's own code. {USE_MODEL}")
    if (
        path.is_file()
        and sniff(path) == "safetensors"
        and (file.is_kanc(path) or path.suffix == ".kanc")
    ):
        graph = file.read(path)
        if model is not None or (shape or graph.input_shape) != graph.input_shape:
            raise KancError(
                f"{path} is a whole graph on rows of {graph.input_shape}. Drop --model and "
                "--input-shape."
            )
    elif model is None:
        graph = verify(build_chain(read_checkpoint(path, assumptions, key), shape))
    else:
        from kanc.frontends.tracing.copying import working_copy

        saved = read_checkpoint(path, assumptions, key, traced=True)
        module = factory.instantiate(model) if isinstance(model, str) else working_copy(model)
        factory.load_weights(module, saved)
        factory.check_settings(module, saved)
        graph = trace_with_data(module, shape, check if data is None else data, approximate, label)
    assumptions.report()
    if check is not None:
        _prove(graph, check, label, _APPROXIMATE_TOLERANCE if approximate else CHECK_TOLERANCE)
    return graph


def as_graph(
    model: "Model", intake: Intake, input_shape: Sequence[int] | None, **reading: Any
) -> Graph:
    """The graph of any kind of model. `reading` are the other keywords of `load`."""
    data = intake.for_import()
    if isinstance(model, str | os.PathLike):
        factory, check = reading.pop("factory", None), reading.pop("check", None)
        check = None if check is None else intake.for_import(check)
        return load(
            model, input_shape=input_shape, model=factory, data=data, check=check, **reading
        )
    for key in (key for key in ("factory", "key", "assume", "check") if reading.get(key)):
        raise KancError(f"{key} applies to a checkpoint, and the model is not one. Drop it.")
    if isinstance(model, Graph):
        return model
    from kanc.ir.evaluators.torch_module import Network

    if isinstance(model, Network):
        return model.to_graph()
    shape = None if input_shape is None else tuple(input_shape)
    return trace_with_data(model, shape, data, reading.get("approximate", False))


def trace_with_data(
    module: "nn.Module",
    shape: Shape | None,
    data: DataLike | None,
    approximate: bool,
    label: str | None = None,
) -> Graph:
    """Trace on the first of the likely input shapes that the module takes."""
    from kanc.frontends.tracing import InputShapeError

    width = first_width(from_module(module, Assumptions()))
    rows = None if data is None else read_data(data, "train", shape or width, label)
    shapes = (
        [shape]
        if shape
        else [width]
        if rows is None
        else [rows.x.shape[1:], (math.prod(rows.x.shape[1:]),), (1, *rows.x.shape[1:])]
    )
    failure = KancError(
        "the model does not say how large an input is. Pass --input-shape, such as 1,28,28."
    )
    for place, candidate in enumerate(filter(None, shapes)):
        x = np.zeros((1, *candidate)) if rows is None else checked(rows, candidate).x
        try:
            graph = trace(module, x, approximate=approximate)
            if shape is None:
                log.warning(
                    f"assumed: the model takes rows of {show(candidate)} (--input-shape settles it)"
                )
            return graph
        except InputShapeError as error:
            failure = failure if place else error
    raise failure


def _prove(graph: Graph, check: DataLike, label: str | None, tolerance: float) -> None:
    rows = checked(read_data(check, "test", graph.input_shape, label), graph.input_shape)
    if rows.y is None or rows.y[0].size != math.prod(graph.output_shape):
        raise KancError(
            "--check needs inputs x, and as y the source model's outputs for them, of shape "
            f"{graph.output_shape} for each row. Save both in one npz file."
        )
    errors = row_errors(interpret(graph, rows.x[:_CHECK_ROWS]), rows.y[:_CHECK_ROWS])
    if errors.max() > tolerance:
        raise KancError(
            f"the import does not match {rows.name}: row {errors.argmax()} is off by "
            f"{errors.max():.1e} (limit {tolerance:g}). Either an assumption is wrong, or the "
            f"outputs were not made in float32 and evaluation mode. {USE_MODEL}"
        )
    log.warning(
        f"checked: the import matches {len(errors)} rows of {rows.name} to {errors.max():.1e}"
    )
