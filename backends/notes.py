"""The description that an artifact carries, as JSON."""

import json
from pathlib import Path
from typing import Any

from kanc.ir.errors import KancError

NOTES = "kanc.json"  # its file in a folder, and its key inside a file
Notes = dict[str, Any]


def parse_notes(text: str | bytes, path: Path) -> Notes:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        raise KancError(
            f"kanc did not write {path}, so it cannot describe it. Inspect the checkpoint."
        ) from None


def folder_notes(folder: Path) -> Notes:
    """Empty for a folder that is no artifact."""
    file = folder / NOTES
    return parse_notes(file.read_bytes(), folder) if file.is_file() else {}
