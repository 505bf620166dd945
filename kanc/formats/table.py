"""A table of named columns, from whatever kind of file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kanc.formats.cells import GROUPED, MISSING, is_number, number, plain, spelled
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError

# "None" or "ND" may well be a class.
_NO_CLASS = {"", "nan", "null", "n/a", "<na>", "?", *(text for text in MISSING if "#" in text)}


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str] | None
    columns: Sequence[Array]  # each of numbers, or of text
    lines: Sequence[int] | None = None  # where each row is in its file
    unit: str = "line"
    original: Callable[[int], list[str]] | None = None  # a column of numbers, as it was written

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def width(self) -> int:
        return len(self.columns)

    def title(self, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"column {column + 1}" + (f" ({name})" if name else "")

    def place(self, row: int, column: int) -> str:
        where = f"data row {row + 1}"
        where = where if self.lines is None else f"{self.unit} {self.lines[row]} ({where})"
        return f"{self.name}, {where}, {self.title(column)}"

    def is_text(self, column: int) -> bool:
        """Whether most of its cells are something other than numbers."""
        cells = self.columns[column]
        if cells.dtype != object:
            return False
        filled = [cell for cell in cells[:: 1 + len(cells) // 200] if cell.lower() not in MISSING]
        return 2 * sum(map(is_number, filled)) <= len(filled)

    def text(self, column: int) -> list[str]:
        if self.original is not None:
            return self.original(column)
        return [spelled(cell) for cell in self.columns[column]]

    def words(self, column: int) -> list[str]:
        cells = self.text(column)
        for row, cell in enumerate(cells):
            if cell.lower() in _NO_CLASS:
                raise self._refusal(row, column)
        return cells

    def numbers(self, chosen: Sequence[int]) -> Array:
        """float64 [rows, chosen]"""
        columns = [self.columns[column] for column in chosen]
        try:
            if any(c.dtype == object and "_" in "".join(c) for c in columns):
                raise ValueError  # float() would pass over the underscore
            values = np.stack([cells.astype(np.float64) for cells in columns], 1)
        except ValueError:
            mark = self._decimal_mark([cells for cells in columns if cells.dtype == object])
            read = np.vectorize(lambda cell: number(cell, mark), otypes=[np.float64])
            values = np.stack([read(c) if c.dtype == object else c for c in columns], 1)
        for row, column in np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))[:1]:
            raise self._refusal(row, chosen[column])
        return values

    def _refusal(self, row: int, column: int) -> KancError:
        cell = self.text(column)[row]
        problem = f"{cell[:40]!r}, not a number"
        if cell.lower() in MISSING:
            problem = "a missing value" + (f" ({cell})" if cell else "")
        elif is_number(cell) and not np.isnan(number(cell)):
            problem = f"{cell[:40]}, which float32 cannot hold"
        return KancError(
            f"{self.place(row, column)}: {problem}. Mend it, or remove the row or column."
        )

    def _decimal_mark(self, columns: list[Array]) -> str:
        """The mark that some cell can only be using as a decimal point."""
        sure: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        for cell in (plain(cell) for cells in columns for cell in cells):
            mark = max(".,", key=cell.rfind)
            if cell.count(mark) == 1 and is_number(cell):
                (doubtful if GROUPED[mark].fullmatch(cell) else sure).setdefault(mark, cell)
        if len(sure) == 2 or (not sure and len(doubtful) == 2):
            one, other = (sure or doubtful).values()
            raise KancError(
                f"{self.name} mixes {one} and {other}. Use one decimal mark throughout."
            )
        if not sure and "," in doubtful:
            raise KancError(
                f"{self.name}: in {doubtful[',']} the comma may mark decimals or thousands. Save "
                "the numbers with a decimal point and no grouping."
            )
        return next(iter(sure), ".")
