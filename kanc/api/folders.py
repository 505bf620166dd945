"""Artifacts that are folders: what kanc may replace there, and what it must keep."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from kanc.atomic import FORCE, is_read_only
from kanc.backends.notes import NOTES, Notes, folder_notes
from kanc.ir.errors import KancError

_SAME_TIME = 5  # seconds


def check_folder(path: Path, force: bool) -> None:
    if path.is_dir() and not force:
        _check_untouched(path)
    if path.is_dir() and any(path.iterdir()) and not _generated(path):
        raise KancError(
            f"{path} holds files that kanc did not write. Choose a new or empty folder."
        )
    if path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise KancError(
            f"{path} is the folder you are in, which cannot be replaced. Run from outside it."
        )


def _check_untouched(folder: Path) -> None:
    if is_read_only(folder):
        raise KancError(f"{folder} is read-only. {FORCE}")
    sums = folder_notes(folder).get("sha256")
    for name in sorted(_generated(folder)):
        file = folder / name
        if file.is_file() and is_read_only(file):
            raise KancError(f"{file} is read-only. {FORCE}")
        if name == NOTES or not file.is_file():
            continue
        if isinstance(sums, dict):
            edited = sums.get(name) != _digest(file.read_bytes())
        else:  # the notes, written last, are all that shows when this folder was made
            edited = file.stat().st_mtime > (folder / NOTES).stat().st_mtime + _SAME_TIME
        if edited:
            raise KancError(f"{file} has been edited since kanc wrote it. {FORCE}")


def _digest(data: bytes) -> str:
    """Line ends do not count, since git may change them."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _generated(folder: Path) -> set[str]:
    """The files that an earlier compile wrote there."""
    files = folder_notes(folder).get("files")
    return {*map(str, files), NOTES} if isinstance(files, list) else set()


def write_folder(folder: Path, files: Mapping[str, str | bytes], notes: Notes) -> int:
    """Returns the bytes written."""
    data_of = {
        name: data.encode() if isinstance(data, str) else data for name, data in files.items()
    }
    sums = {name: _digest(data_of[name]) for name in sorted(files)}
    text = json.dumps({**notes, "files": sorted(files), "sha256": sums}, indent=2) + "\n"
    size = 0
    for name, data in {**data_of, NOTES: text.encode()}.items():
        if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
            raise KancError(f"the back end names a file {name}, which is outside its folder")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        size += (folder / name).write_bytes(data)
    return size


def keep_other_files(old: Path, new: Path) -> None:
    """Carry over what the user, or their tools, added to an earlier artifact."""
    generated = _generated(old)
    ours = {str(parent) for name in generated for parent in PurePosixPath(name).parents}
    for entry in (e for name in ours if (old / name).is_dir() for e in (old / name).iterdir()):
        name = entry.relative_to(old).as_posix()
        if name in generated | ours:
            continue
        if (new / name).exists():
            raise KancError(
                f"{entry} is yours, and kanc would write a file of that name. Move it, or choose "
                "another folder."
            )
        (new / name).parent.mkdir(parents=True, exist_ok=True)
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, new / name, symlinks=True)
        else:
            shutil.copy2(entry, new / name, follow_symlinks=False)
