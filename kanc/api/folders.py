"""Artifacts that are folders of source code."""

import json
import shutil
from pathlib import Path
from typing import Any

from kanc.api.running import NOTES, read_notes
from kanc.backends.c import check_prefix, default_prefix, to_c
from kanc.backends.hls import check_store, to_hls
from kanc.backends.hls.device import Device, make_device
from kanc.backends.hls.simulation import find_headers
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError
from kanc.ir.graph import Graph

_DEVICE = ("part", "clock", "budget", "resources")
OPTIONS = {"c": {"prefix"}, "hls": {*_DEVICE, "weights", "vectors", "ap_include"}}
_VECTORS = 8


def check(path: Path, target: str, options: dict[str, Any]) -> None:
    if path.is_dir() and any(path.iterdir()) and not _generated(path):
        raise KancError(
            f"{path} holds files that kanc did not write. Choose a new or empty folder."
        )
    if path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise KancError(
            f"{path} is the folder you are in, which cannot be replaced. Run from outside it."
        )
    if target == "hls":
        check_store(options.get("weights", "auto"))
        _device(options)
        if "ap_include" in options:
            find_headers(options["ap_include"])
    elif "prefix" in options:
        check_prefix(options["prefix"])


def _generated(folder: Path) -> set[str]:
    """The files that an earlier compile wrote there."""
    files = read_notes(folder, "folder").get("files") if (folder / NOTES).is_file() else None
    return {*map(str, files), NOTES} if isinstance(files, list) else set()


def _device(options: dict[str, Any]) -> Device:
    return make_device(**{key: options[key] for key in _DEVICE if key in options})


def write(
    graph: Graph,
    path: Path,
    scratch: Path,
    target: str,
    options: dict[str, Any],
    description: dict[str, Any],
    x: Array,
) -> dict[str, Any]:
    facts: dict[str, Any]
    if target == "c":
        prefix = options.get("prefix", default_prefix(path.resolve().name))
        files, facts = to_c(graph, prefix), {"prefix": prefix}
    else:
        vectors = x[: max(1, options.get("vectors", _VECTORS))]
        files, estimate = to_hls(graph, _device(options), options.get("weights", "auto"), vectors)
        facts = {"hls": estimate}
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
    generated = _generated(old)
    for entry in (
        (entry for entry in old.iterdir() if entry.name not in generated) if generated else ()
    ):
        if (new / entry.name).exists():
            raise KancError(
                f"{entry} is yours, and kanc would write a file of that name. Move it, or choose "
                "another folder."
            )
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, new / entry.name, symlinks=True)
        else:
            shutil.copy2(entry, new / entry.name, follow_symlinks=False)
