"""`kanc.Pipeline`"""

from collections.abc import Iterable
from typing import Any

from kanc.data import DataLike
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph
from kanc.pipeline.base import Pass
from kanc.pipeline.context import Context, begin
from kanc.pipeline.sequence import run_in_order
from kanc.pipeline.spec import parse


class Pipeline:
    """A sequence of passes, given as objects or as a spec such as "harden:k=4,compact,int4"."""

    def __init__(self, passes: str | Iterable[Pass]) -> None:
        self.passes = tuple(parse(passes) if isinstance(passes, str) else passes)
        for step in self.passes:
            if not isinstance(step, Pass):
                raise KancError(f"{step!r} is not a pass. Give instances, as in [Compact()].")

    def __str__(self) -> str:
        return ",".join(map(str, self.passes))

    def run(self, graph: Graph, data: DataLike | None = None, **settings: Any) -> Graph:
        """The graph after every pass. Its `recipe` is a spec that replays this run.

        The settings are the keywords of `begin`.
        """
        return self.apply(*begin(graph, data, **settings))

    def apply(self, graph: Graph, context: Context) -> Graph:
        return run_in_order(self.passes, graph, context)
