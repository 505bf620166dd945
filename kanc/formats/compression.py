"""Pickles inside the compressed streams that joblib writes."""

import bz2
import lzma
import zlib
from pathlib import Path
from typing import Any

from kanc.ir.errors import KancError
from kanc.ir.limits import MAX_FILE_BYTES

_BLOCK = 1 << 20  # bz2 gives nothing before it has read a whole block


def _decompressor(head: bytes) -> Any:
    if head.startswith((b"\x1f\x8b", b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")):
        return zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either header
    if head.startswith(b"BZh"):
        return bz2.BZ2Decompressor()
    return lzma.LZMADecompressor() if head.startswith((b"\xfd7zXZ", b"\x5d\x00\x00")) else None


def unpacked_head(path: Path, head: bytes) -> bytes:
    """The first bytes of the content. Empty if the file is not compressed, or is damaged."""
    if (stream := _decompressor(head)) is None:
        return b""
    with path.open("rb") as file:
        try:
            return bytes(stream.decompress(file.read(_BLOCK), 16))
        except (zlib.error, lzma.LZMAError, OSError, EOFError):
            return b""


def unpacked(data: bytes) -> bytes:
    if (stream := _decompressor(data)) is None:
        return data
    try:
        content: bytes = stream.decompress(data, MAX_FILE_BYTES)
    except lzma.LZMAError as error:
        raise ValueError(error) from None
    if len(content) == MAX_FILE_BYTES:
        raise KancError(
            f"it unpacks to more than the limit of {MAX_FILE_BYTES >> 30} GiB. Save only the "
            "weights, or fewer rows."
        )
    if not stream.eof:
        raise ValueError("its compressed stream breaks off")
    return content
