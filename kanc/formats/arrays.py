"""npy, npz and IDX files."""

import gzip
import math
import struct
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from kanc.formats.files import check_size, damaged, open_zip
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, warn

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_MALFORMED = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, ValueError)


def read_npy(path: Path) -> Array:
    with path.open("rb") as file:
        array = _npy(path, file)
    if array is None:
        raise KancError(
            f"{path} holds Python objects, which need pickle. Save an array of numbers."
        )
    return array


def read_npz(path: Path) -> dict[str, Array]:
    """Arrays of Python objects are left out."""
    arrays = {}
    with open_zip(path) as archive:
        for name in archive.namelist():
            try:
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = _npy(path, file)
            except _MALFORMED as error:
                raise damaged(path, error) from None
    for name in (name for name, array in arrays.items() if array is None):
        warn(f"{name} of {path} holds Python objects, so it is left out. Save it as numbers.")
    return {name: array for name, array in arrays.items() if array is not None}


def _npy(path: Path, file: IO[bytes]) -> Array | None:
    formats = np.lib.format
    try:
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )
        check_size(path, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return None if dtype.hasobject else formats.read_array(file, allow_pickle=False)
    except _MALFORMED as error:
        raise damaged(path, error) from None


def is_gzipped_idx(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            return file.read(2) == bytes(2)
    except _MALFORMED as error:
        raise damaged(path, error) from None


def read_idx(path: Path, gzipped: bool) -> Array:
    try:
        with gzip.open(path) if gzipped else path.open("rb") as file:
            _, code, rank = struct.unpack(">HBB", file.read(4))
            shape = struct.unpack(f">{rank}I", file.read(4 * rank))
            dtype = np.dtype(_IDX_TYPES[code])
            size = math.prod(shape) * dtype.itemsize
            check_size(path, size)
            return np.frombuffer(file.read(size), dtype).reshape(shape)
    except (*_MALFORMED, KeyError) as error:
        raise damaged(path, error) from None
