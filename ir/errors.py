"""What kanc raises, warns about and remarks on."""

import logging
import warnings

log = logging.getLogger("kanc")


class KancError(Exception):
    """A refusal. The message names the cause and the remedy."""


class GraphError(KancError):
    """A graph breaks a rule of the IR."""


class KancWarning(UserWarning):
    """The result is valid, but may not be what was wanted."""


def warn(message: str) -> None:
    warnings.warn(message, KancWarning, stacklevel=3)


def require(condition: object, message: str) -> None:
    """State a legality rule of the IR."""
    if not condition:
        raise GraphError(message)
