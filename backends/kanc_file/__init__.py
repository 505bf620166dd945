"""The back end that writes the IR itself, and runs it in the interpreter."""

from kanc.backends.kanc_file.backend import KancFile

__all__ = ["KancFile"]
