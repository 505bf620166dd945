"""Outputs appear whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kanc.ir.errors import KancError


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, for a file or a folder. It replaces `path` if all goes well."""
    path = Path(os.path.realpath(path))
    with _writing(path):
        folder = Path(tempfile.mkdtemp(prefix=".kanc-", dir=path.parent))
    try:
        scratch, old = folder / path.name, folder / f"{path.name}.old"
        with _writing(path):
            yield scratch
            if scratch.is_dir() and path.is_dir():
                path.rename(old)
            try:
                scratch.replace(path)
            finally:
                if old.exists() and not path.exists():
                    old.rename(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or write elsewhere." if full else "Choose another path."
        raise KancError(f"cannot write {path}: {error.strerror or error}. {remedy}") from None


def check_writable(path: Path, inputs: Iterable[Path | None] = (), folder: bool = False) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace an input."""
    for source in filter(None, inputs if path.exists() else ()):
        if source.exists() and (
            path.samefile(source) or path.resolve() in source.resolve().parents
        ):
            raise KancError(
                f"writing {path} would replace the input {source}. Choose another path."
            )
    if not path.parent.is_dir():
        raise KancError(
            f"the folder {path.parent} does not exist. Create it, or choose another path."
        )
    if not os.access(path.parent, os.W_OK):
        raise KancError(f"the folder {path.parent} is read-only. Choose another path.")
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        wanted = "folder" if folder else "regular file"
        raise KancError(f"{path} exists and is not a {wanted}. Choose another path.")
