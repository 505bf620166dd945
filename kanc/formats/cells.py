"""What the text of one cell is: a number, a missing value, or a name."""

import re
import unicodedata

import numpy as np

MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "-", "nd", "n.d.", "n.a.", "<na>", "err"}
MISSING |= {"#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "error", "missing"}
TRUTH = {"false": 0.0, "true": 1.0}
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(?!\d)") for mark in ".,"}

_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_PLAIN |= {0xFEE0 + ord(c): c for c in "0123456789+-.,"}  # full-width forms
_UNSEEN = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN).translate(_UNSEEN)


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(plain(cell)))


def number(cell: str, decimal: str = ".") -> float:
    """NaN for a cell that spells no number."""
    cell = plain(cell)
    if not _NUMERIC.fullmatch(cell):
        return TRUTH.get(cell.lower(), np.nan)
    if grouped := GROUPED["," if decimal == "." else "."].match(cell):
        cell = re.sub(r"[.,' ]", "", grouped[0]) + cell[grouped.end() :]
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return np.nan


def spelled(value: object) -> str:
    """A typed cell as text, with no `.0` on a whole number."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def same_name(name: str) -> str:
    """What names that look alike have in common: Unicode forms and stray spaces do not count."""
    return " ".join(unicodedata.normalize("NFKC", name.translate(_UNSEEN)).split())
