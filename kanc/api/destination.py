"""Write an artifact, and run it against the interpreter before it is kept."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kanc.api.folders import check_folder, keep_other_files, write_folder
from kanc.atomic import check_writable
from kanc.backends.base import CHECK_ROWS, Backend, Job, MissingToolError
from kanc.ir.arrays import Array
from kanc.ir.errors import warn
from kanc.ir.graph import Graph
from kanc.ir.verifier import verify
from kanc.reports.description import describe


def random_rows(graph: Graph, count: int) -> Array:
    """For checks only, never for fitting. Half are positive, for models that need that."""
    rows = np.random.default_rng(0).uniform(-1, 1, (count, *graph.input_shape)).astype(np.float32)
    rows[1::2] = np.abs(rows[1::2])
    return rows


@dataclass(frozen=True)
class Destination:
    path: Path
    backend: Backend

    def check(self, inputs: Iterable[Path]) -> None:
        """Refuse, before any long work, a path that cannot be written."""
        check_writable(self.path, inputs, folder=not self.backend.suffix)
        if not self.backend.suffix:
            check_folder(self.path)

    def write(self, graph: Graph, scratch: Path, rows: Array | None) -> dict[str, Any]:
        """Write the artifact at `scratch` and check it. Returns what the report says of it."""
        backend, description = self.backend, describe(verify(graph))
        rows = random_rows(graph, CHECK_ROWS) if rows is None else rows
        written = backend.write(graph, Job(self.path, description, rows))
        if isinstance(written.content, bytes):
            size = scratch.write_bytes(written.content)
        else:
            notes = {"target": backend.name, "integer": graph.is_integer, **written.facts}
            size = write_folder(scratch, written.content, notes | description)
        try:
            error = backend.check(graph, scratch, rows)
        except MissingToolError as missing:
            warn(f"{self.path} was not checked against the interpreter: {missing}")
            error = None
        if scratch.is_dir():
            keep_other_files(self.path, scratch)
        found = {"path": str(self.path), "kind": backend.name, "bytes": size}
        return {**found, **written.facts, "error": error}
