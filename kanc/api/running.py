"""`kanc.runner`: NumPy in, NumPy out, for every kind of artifact."""

import os
from pathlib import Path
from typing import Any

from kanc.backends import registry
from kanc.backends.runner import Runner, interpreted
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph


def runner(
    artifact: str | os.PathLike[str] | Graph, *, threads: int | None = None, **options: Any
) -> Runner:
    """A function that runs an artifact. A graph or `.kanc` file runs in the interpreter.

    A folder is built with the system's compiler, once. `options` are those of the back ends:
    `kernel` forces one of the C kernels, and `ap_include` names the headers for simulating HLS.
    """
    if threads is not None and threads < 1:
        raise KancError(f"threads must be at least 1, not {threads}")
    registry.check_known(options, "run")
    if isinstance(artifact, Graph):
        return interpreted(artifact)
    path = Path(artifact)
    kind = registry.to_read(path)
    if kind is None:
        raise KancError(f"{path} is not an artifact. Make one with `kanc compile {path}`.")
    return registry.for_running(kind, options).runner(path, threads)
