"""Run passes in order, with the verifier after each."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from kanc.calibration import ranks
from kanc.calibration.fidelity import Task
from kanc.data import DataLike, load_for
from kanc.ir.errors import GraphError, KancError
from kanc.ir.graph import Graph
from kanc.ir.verifier import verify
from kanc.passes.base import Pass
from kanc.passes.context import CALIBRATION_ROWS, Context
from kanc.passes.spec import parse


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

        The settings are the keywords of `make_context`.
        """
        return self.apply(graph, make_context(graph, data, **settings))

    def apply(self, graph: Graph, context: Context) -> Graph:
        ranks.join()
        verify(graph)
        for place, step in enumerate(self.passes):
            integer = graph.is_integer or any(s.makes_integer for s in self.passes[:place])
            if integer and not step.takes_integer:
                raise KancError(
                    f"{step} needs float activations, but act8 has made them integer. Put act8 "
                    "last."
                )
            step.check(graph, context, self.passes[:place], self.passes[place + 1 :])
        for place, step in enumerate(self.passes):
            recorded = len(context.recipe)
            try:
                graph = step.apply(graph, context)
                if not isinstance(graph, Graph):
                    raise GraphError(f"it returned {type(graph).__name__}, not a graph")
                verify(graph)
            except GraphError as error:
                earlier = ",".join(map(str, self.passes[:place]))
                after = f" (after {earlier})" if earlier else ""
                raise GraphError(f"the pass {step}{after} left an invalid graph: {error}") from None
            if len(context.recipe) == recorded:  # a pass that makes choices records them itself
                context.recipe.append(str(step))
        for path in context.scratch if ranks.place()[0] == 0 else ():
            with suppress(OSError):
                path.unlink()
        return replace(
            graph, recipe=",".join(filter(None, context.recipe)) if self.passes else graph.recipe
        )


def make_context(
    graph: Graph,
    data: DataLike | None = None,
    *,
    val: DataLike | None = None,
    source: Graph | None = None,
    task: Task | None = None,
    seed: int = 0,
    device: str = "cpu",
    rows: int = CALIBRATION_ROWS,
    checkpoints: str | Path | None = None,
) -> Context:
    """`data` is fitted on, `val` only judged on. `source` is the dense model, if `graph` is not.

    Closed-form fits use at most `rows` rows. Training saves to, and resumes from, `checkpoints`.
    """
    if not isinstance(graph, Graph):
        raise KancError("passes take a graph. Get one from kanc.load or kanc.trace.")
    if task not in (None, "classify", "regress") or rows < 1 or seed < 0:
        raise KancError("task is classify or regress, rows at least 1, and seed at least 0")
    source = source or graph
    if (source.input_shape, source.output_shape) != (graph.input_shape, graph.output_shape):
        raise KancError("the source and the model differ in their input or output. Check --source.")
    return Context(
        source=source,
        reference=source,
        data=None if data is None else load_for(graph, data, "train"),
        val=None if val is None else load_for(graph, val, "val"),
        seed=seed,
        device=_checked_device(device),
        rows=rows,
        declared_task=task,
        checkpoints=None if checkpoints is None else Path(checkpoints),
    )


def _checked_device(device: str) -> str:
    if str(device) != "cpu":
        import torch

        try:
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0][:120]
            raise KancError(
                f"the device {device} is not usable ({cause}). Use --device cpu."
            ) from None
    return str(device)
