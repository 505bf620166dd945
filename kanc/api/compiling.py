"""`kanc.compile`."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from kanc.api.loading import load, trace_with_data
from kanc.data import DataLike, read_data
from kanc.ir.graph import Graph
from kanc.passes import Pass, Pipeline, Search

if TYPE_CHECKING:
    from torch import nn


def compile(
    model: "Graph | str | os.PathLike[str] | nn.Module",
    passes: str | Iterable[Pass] | Pipeline = "",
    data: DataLike | None = None,
    *,
    input_shape: Sequence[int] | None = None,
    max_drop: float | None = None,
    max_bytes: int | None = None,
    seconds: float | None = None,
    **settings: Any,
) -> Graph:
    """Run `passes` on a graph, a checkpoint or a live module. `settings` go to `Pipeline.run`.

    With `max_drop` or `max_bytes`, a search of at most about `seconds` follows the passes.
    """
    pipeline = with_search(passes, max_drop, max_bytes, seconds)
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


def with_search(
    passes: str | Iterable[Pass] | Pipeline,
    max_drop: float | None,
    max_bytes: int | None,
    seconds: float | None,
) -> Pipeline:
    pipeline = passes if isinstance(passes, Pipeline) else Pipeline(passes)
    if max_drop is None and max_bytes is None and seconds is None:
        return pipeline
    search = Search(
        max_drop=max_drop,
        max_bytes=max_bytes,
        seconds=Search.seconds if seconds is None else seconds,
    )
    return Pipeline([*pipeline.passes, search])
