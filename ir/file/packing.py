"""Small unsigned integers as a stream of bits, least significant first."""

import numpy as np

from kanc.ir.arrays import Array


def pack(values: Array, bits: int) -> Array:
    """The low `bits` bits of each value, in bytes. Negative values are in two's complement."""
    flat = values.reshape(-1)
    planes = np.empty((len(flat), bits), np.uint8)
    for bit in range(bits):
        planes[:, bit] = (flat >> bit) & 1
    return np.packbits(planes, bitorder="little")


def unpack(packed: Array, bits: int, count: int, signed: bool) -> Array:
    """The inverse of `pack`: int8 if `signed`, else int64."""
    planes = np.unpackbits(packed, count=count * bits, bitorder="little").reshape(count, bits)
    values: Array = np.zeros(count, np.int8 if signed else np.int64)
    for bit in range(bits):
        values |= planes[:, bit].astype(values.dtype) << bit
    if signed:
        values <<= 8 - bits
        values >>= 8 - bits
    return values
