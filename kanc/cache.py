"""Where kanc keeps what it can make again: built libraries and training checkpoints."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kanc" / name
