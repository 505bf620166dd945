"""Artifacts that are folders of source code."""

import json
import shutil
from pathlib import Path
from typing import Any

from kanc.api.running import NOTES, read_notes
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph

OPTIONS = {"c": {"prefix"}}


def check(path: Path, target: str, options: dict[str, Any]) -> None:
    if path.is_dir() and any(path.iterdir()) and not (path / NOTES).is_file():
        raise KancError(
            f"{path} holds files that kanc did not write. Choose a new or empty folder."
        )
    if path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise KancError(
            f"{path} is the folder you are in, which cannot be replaced. Run from outside it."
        )


def run_options(options: dict[str, Any]) -> dict[str, Any]:
    return {}


def write(
    graph: Graph,
    path: Path,
    scratch: Path,
    target: str,
    options: dict[str, Any],
    description: dict[str, Any],
    x: Array,
) -> dict[str, Any]:
    from kanc.backends.c import default_prefix, to_c

    prefix = options.get("prefix", default_prefix(path.resolve().name))
    files, facts = to_c(graph, prefix), {"prefix": prefix}
    notes = {
        "target": target,
        "integer": graph.is_integer,
        **facts,
        **description,
        "files": sorted(files),
    }
    files[NOTES] = json.dumps(notes, indent=2) + "\n"
    scratch.mkdir()
    size = sum(
        (scratch / name).write_bytes(data.encode() if isinstance(data, str) else data)
        for name, data in files.items()
    )
    return {"bytes": size, **facts}


def keep_other_files(old: Path, new: Path) -> None:
    """Carry over what the user, or their tools, added to an earlier artifact."""
    if not (old / NOTES).is_file():
        return
    generated = read_notes(old, "folder").get("files", ())
    for entry in old.iterdir():
        if entry.name not in generated and not (new / entry.name).exists():
            if entry.is_dir() and not entry.is_symlink():
                shutil.copytree(entry, new / entry.name, symlinks=True)
            else:
                shutil.copy2(entry, new / entry.name, follow_symlinks=False)
