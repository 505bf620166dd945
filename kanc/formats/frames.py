"""Tables with typed columns: pandas frames and Parquet files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kanc.formats.cells import spelled
from kanc.formats.extras import extra
from kanc.formats.files import check_size, damaged
from kanc.formats.table import Table
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def is_named_row(value: Any) -> bool:
    """A pandas series whose entries have names, such as one row of a frame."""
    is_series = hasattr(value, "iloc") and not is_frame(value)
    return is_series and all(isinstance(name, str) for name in value.index)


def from_frame(frame: Any, name: str) -> Table:
    columns = [frame.iloc[:, n] for n in range(frame.shape[1])]
    arrays = [c.to_numpy(object, na_value=None) if c.hasnans else c.to_numpy() for c in columns]
    return _table(name, list(frame.columns), arrays)


def read_parquet(path: Path) -> Table:
    arrow, parquet = (extra(m, "pyarrow", "Parquet") for m in ("pyarrow", "pyarrow.parquet"))
    try:
        with parquet.ParquetFile(path) as file:
            check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
        table = table.drop_columns([n for n in table.column_names if n.startswith("__index_level")])
        columns = [
            np.fromiter(c.to_pylist(), object, len(c))
            if c.null_count or getattr(c.type, "tz", None)
            else c.to_numpy()
            for c in table.columns
        ]
    except (arrow.ArrowException, OSError) as error:
        raise damaged(path, error) from None
    return _table(str(path), table.column_names, columns)


def _table(name: str, header: Sequence[object], columns: Sequence[Array]) -> Table:
    if not columns or not len(columns[0]):
        raise KancError(f"{name} has no rows. Give at least one sample.")

    def stored(values: Array) -> Array:
        if values.dtype.kind in "fiu":
            return values
        values = np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values
        return np.array([spelled(value) for value in values], object)

    return Table(name, [spelled(each) for each in header], [stored(c) for c in columns])
