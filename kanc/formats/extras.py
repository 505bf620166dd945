"""Libraries that only some users need."""

import importlib
from typing import Any

from kanc.ir.errors import KancError


def extra(module: str, package: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise KancError(
            f"reading {what} needs {package}. Install it with `pip install {package}`, or install "
            "kanc with its data extra."
        ) from None
