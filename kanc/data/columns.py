"""Which columns of a table are inputs, and which are labels."""

import math

import numpy as np

from kanc.data.dataset import Dataset
from kanc.formats.table import Table
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError, log

_LABEL_NAMES = ("label", "labels", "target", "class")
_INDEX_NAMES = ("", "unnamed: 0", "id", "index")
_HOW = "Name the label column with --label NAME, --label first or --label last."


def split_table(table: Table, shape: Shape | None, label: str | None) -> Dataset:
    names = [name.lower() for name in table.header or ()]
    inputs = None if shape is None else math.prod(shape)
    columns = list(range(table.width))
    labels = [] if label is None else [_column(table, names, part) for part in label.split(",")]
    if not labels:  # beside x, y is a coordinate unless it comes last
        is_output = table.width != inputs and ("x" not in names or names[-1] == "y")
        labels = [names.index(name) for name in _LABEL_NAMES + ("y",) * is_output if name in names][
            :1
        ]
        _say_label(table, labels)
    columns = [column for column in columns if column not in labels]
    if (
        names
        and columns[:1] == [0]
        and names[0] in _INDEX_NAMES
        and _numbers_rows(table, len(columns) == inputs)
    ):
        log.warning(f"assumed: the first column of {table.path.name} only numbers the rows")
        columns = columns[1:]
    if not labels and inputs is not None and len(columns) == inputs + 1:
        labels = [_guess(table, columns[0], columns[-1])]
        _say_label(table, labels)
        columns.remove(labels[0])
    if inputs is not None and len(columns) != inputs:
        besides = " besides its labels" if labels else ""
        raise KancError(
            f"{table.path} has {len(columns)} columns{besides}, but the model takes {inputs} "
            f"inputs. Give one column for each input. {'' if labels else _HOW}"
        )
    return Dataset(table.numbers(columns), _labels(table, labels), str(table.path))


def _say_label(table: Table, labels: list[int]) -> None:
    for column in labels:
        log.warning(
            f"assumed: {table.title(column)} of {table.path.name} holds the labels (--label "
            "settles it)"
        )


def _numbers_rows(table: Table, needed: bool) -> bool:
    """A first column that the model seems to need is an index only if it counts up by one."""
    return not needed or (
        len(table.lines) > 2 and bool((np.diff(table.numbers([0])[:, 0]) == 1).all())
    )


def _column(table: Table, names: list[str], wanted: str) -> int:
    wanted = wanted.strip().lower()
    if wanted in names:
        return names.index(wanted)
    places = {"first": 0, "last": table.width - 1} | {str(n + 1): n for n in range(table.width)}
    if wanted not in places:
        known = f"Its columns are {', '.join(names[:12])}." if names else "It has no header."
        raise KancError(f"{table.path} has no column {wanted!r}. {known} {_HOW}")
    return places[wanted]


def _guess(table: Table, first: int, last: int) -> int:
    def holds_classes(column: int) -> bool:
        if table.is_text(column):
            return True
        values = table.numbers([column])
        return bool((values == np.rint(values)).all() and values.min() >= 0 and np.ptp(values) > 0)

    if not holds_classes(first) or table.is_text(last):
        return last
    column = table.cells[:, first]
    from_zero = table.is_text(first) or table.numbers([first]).max() <= max(len(set(column)), 9)
    if holds_classes(last) or not from_zero or len(set(column)) == len(column) > 10:
        raise KancError(f"{table.path} has one column more than the model has inputs. {_HOW}")
    return first


def _labels(table: Table, columns: list[int]) -> Array | None:
    if len(columns) == 1 and table.is_text(columns[0]):
        classes, codes = np.unique(table.words(columns[0]), return_inverse=True)
        order = ", ".join(f"{name}={n}" for n, name in enumerate(classes[:12]))
        log.warning(f"assumed: classes are numbered alphabetically: {order}")
        return codes
    if not columns:
        return None
    values = table.numbers(columns)
    return values[:, 0] if len(columns) == 1 else values
