"""`kanc.compile`."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from kanc.api.loading import load, trace_with_data
from kanc.data import DataLike, read_data
from kanc.ir.graph import Graph
from kanc.passes import Pass, Pipeline

if TYPE_CHECKING:
    from torch import nn


def compile(
    model: "Graph | str | os.PathLike[str] | nn.Module",
    passes: str | Iterable[Pass] | Pipeline = "",
    data: DataLike | None = None,
    *,
    input_shape: Sequence[int] | None = None,
    **settings: Any,
) -> Graph:
    """Run `passes` on a graph, a checkpoint or a live module. `settings` go to `Pipeline.run`."""
    pipeline = passes if isinstance(passes, Pipeline) else Pipeline(passes)
    shape = None if input_shape is None else tuple(input_shape)
    if isinstance(model, str | os.PathLike):
        return pipeline.run(load(model, input_shape=shape), data, **settings)
    if isinstance(model, Graph):
        return pipeline.run(model, data, **settings)
    from kanc.ir.torch_module import Network

    if data is not None and not isinstance(data, str | os.PathLike):
        data = read_data(data, "train", shape)  # an iterator can be read only once
    graph = (
        model.to_graph()
        if isinstance(model, Network)
        else trace_with_data(model, shape, data, False)
    )
    return pipeline.run(graph, data, **settings)
