"""What the passes of one run share."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kanc.calibration.fidelity import Judge, Task, infer_task
from kanc.data import DataLike, Dataset, load_for
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, log
from kanc.ir.graph import Graph

if TYPE_CHECKING:
    from kanc.calibration.statistics import Moments

CALIBRATION_ROWS = 8192
_SCORING_ROWS = 2048
_SAMPLE_ROWS = 512
_MOST_HELD_OUT = 5000


@dataclass
class Context:
    source: Graph  # what losses are measured against, and what distillation learns from
    reference: Graph  # what a refit aims at: the source, until training moves the weights
    data: Dataset | None = None
    val: Dataset | None = None
    seed: int = 0
    device: str = "cpu"
    rows: int = CALIBRATION_ROWS
    declared_task: Task | None = None
    checkpoints: Path | None = None
    recipe: list[str] = field(default_factory=list)
    scratch: list[Path] = field(default_factory=list)  # checkpoints, removed when the run ends
    frontier: list[dict[str, object]] = field(default_factory=list)
    _recorded: tuple[Graph | None, dict[str, Any]] = (None, {})  # the reference's activations
    _measured: dict[tuple[int, ...], tuple[Graph, dict[str, "Moments"]]] = field(
        default_factory=dict
    )

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        """Row numbers of the data to fit on, shuffled, and to hold out.

        Rows are held out whether or not a pass will judge on them, so that a recipe fits on the
        same rows as the search that found it.
        """
        count = len(self.require_data("this pass"))
        order = np.random.default_rng(self.seed).permutation(count)
        held = 0 if self.val is not None else min(count // 5, _MOST_HELD_OUT)
        return order[held:], order[:held]

    def _fewer(self, rows: int) -> int:
        """A convolution gets many samples from each row."""
        return max(1, rows // 4) if any(op.kernel for op in self.source.layers.values()) else rows

    def require_data(self, who: str) -> Dataset:
        if self.data is None:
            raise KancError(f"{who} needs samples of the model's input. Pass --data.")
        return self.data

    @cached_property
    def fitting(self) -> Dataset:
        return self.require_data("fitting").take(self._split[0])

    @cached_property
    def calibration(self) -> Array:
        """The rows for closed-form fits."""
        return self.require_data("calibration").x[self._split[0][: self._fewer(self.rows)]]

    @cached_property
    def held_out(self) -> Dataset:
        """The rows to choose between candidates on. Nothing is fitted on them."""
        if self.val is not None:
            return self.val
        if not len(self._split[1]):
            raise KancError("the data has too few rows to hold any out. Pass more rows, or --val.")
        return self.require_data("validation").take(self._split[1])

    def predict(self, graph: Graph, x: Array) -> Array:
        from kanc.calibration.chunked_runs import predict

        return predict(graph, x, self.device)

    @cached_property
    def sample(self) -> Array:
        """Some of the source's outputs, which show what kind they are."""
        return self.predict(self.source, self.calibration[:_SAMPLE_ROWS])

    @cached_property
    def teacher(self) -> Array:
        """The source's outputs for the rows to fit on."""
        return self.predict(self.source, self.fitting.x)

    @cached_property
    def task(self) -> Task:
        if self.declared_task is not None:
            return self.declared_task
        labels = next(
            (rows.y for rows in (self.data, self.val) if rows and rows.y is not None), None
        )
        task = infer_task(self.sample, labels)
        if labels is None:
            kind = "classifier" if task == "classify" else "regressor"
            log.warning(f"assumed: the model is a {kind}, by its outputs (--task settles it)")
        return task

    @property
    def activation_bits(self) -> int:
        """The width of integer activations that suits the task."""
        return 8 if self.task == "classify" else 16

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.predict(self.source, self.held_out.x), self.held_out.y, self.task)

    def refit(self, graph: Graph) -> Graph:
        from kanc.calibration.layerwise_fit import refit

        if self._recorded[0] is not self.reference:
            self._recorded = (self.reference, {})
        return refit(
            graph, self.reference, self.calibration, self.seed, self.device, self._recorded[1]
        )

    def moments(self, graph: Graph) -> dict[str, "Moments"]:
        from kanc.calibration.statistics import measure

        # A search scores the same layers again and again. The graph is held so that ids stay valid.
        key = tuple(id(node.op) for node in graph.nodes)
        entry = self._measured.pop(key, None)
        entry = entry or (
            graph,
            measure(graph, self.calibration[: self._fewer(_SCORING_ROWS)], self.seed, self.device),
        )
        self._measured = dict([*list(self._measured.items())[-2:], (key, entry)])
        return entry[1]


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
