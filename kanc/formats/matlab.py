"""MATLAB's .mat files, as their arrays of numbers or of names."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from kanc.formats.extras import extra
from kanc.formats.files import check_size, damaged
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError


def read_matlab(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        is_hdf = file.read(10) == b"MATLAB 7.3"
    read = _hdf if is_hdf else _classic
    library = extra(*(("h5py", "h5py") if is_hdf else ("scipy.io", "scipy")), "this MATLAB file")
    try:
        arrays = read(path, library)
    except KancError:
        raise
    except Exception as error:  # their readers raise many kinds
        raise damaged(path, error) from None
    if not arrays:
        raise KancError(
            f"{path} holds no plain arrays. Save the inputs as X and any labels as y; for a "
            "MATLAB table, use table2array or writetable."
        )
    return arrays


def _classic(path: Path, io: Any) -> dict[str, Array]:
    check_size(path, 8 * sum(math.prod(shape) for _, shape, _ in io.whosmat(path)))
    found = {}
    pending = [(k, v) for k, v in io.loadmat(path).items() if not k.startswith("__")]
    for name, value in pending:
        value = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if value.dtype.names and value.size == 1 and type(value) is np.ndarray:  # a struct
            pending += [(field, value[field].item()) for field in value.dtype.names]
        elif value.dtype.kind in "biufU":
            found[name] = value
        elif value.dtype == object and all(
            getattr(c, "dtype", value.dtype).kind == "U" for c in value.flat
        ):
            found[name] = np.array(["".join(cell) for cell in value.flat])  # a cell array of names
    return found


def _hdf(path: Path, h5py: Any) -> dict[str, Array]:
    with h5py.File(path, "r") as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        sets = {
            name: item
            for name in own
            if isinstance(item := file[name], h5py.Dataset)
            and item.dtype.kind in "biuf"
            and not (item.external or item.is_virtual or "MATLAB_object_decode" in item.attrs)
        }
        check_size(path, sum(item.nbytes for item in sets.values()))
        return {name: item[()].T for name, item in sets.items()}  # MATLAB stores by columns
