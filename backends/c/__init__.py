"""The C back end: a folder of C99 that needs nothing but libm."""

from kanc.backends.c.backend import C

__all__ = ["C"]
