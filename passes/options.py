"""The options of a pass as text, and their checks. Both follow the field's declared type."""

import math
import numbers
import typing
from dataclasses import Field
from types import NoneType, UnionType
from typing import Any, Literal

from kanc.ir.errors import KancError

SEPARATOR = "/"  # between the values for each layer; no shell gives it a meaning
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def _choices(hint: Any) -> list[Any]:
    if typing.get_origin(hint) in (UnionType, typing.Union):
        return [choice for arg in typing.get_args(hint) for choice in _choices(arg)]
    return [hint]


def describe(hint: Any) -> str:
    words: list[str] = []
    for choice in _choices(hint):
        if typing.get_origin(choice) is Literal:
            words += typing.get_args(choice)
        elif typing.get_origin(choice) is tuple:
            words.append(f"one for each layer, joined by {SEPARATOR}")
        elif choice is not NoneType:
            words.append(_WORDS.get(choice, str(choice)))
    return ", ".join(words[:-1]) + (" or " if len(words) > 1 else "") + words[-1]


def spell(value: object) -> str:
    if isinstance(value, tuple):
        return SEPARATOR.join(map(spell, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def read(hint: Any, text: str) -> Any:
    """`text` as the first of the declared types that it spells, else unchanged."""
    for choice in _choices(hint):
        try:
            if choice in (int, float):
                return choice(text)
            if choice is bool:
                return _TRUTH[text.lower()]
        except (ValueError, KeyError):
            continue
        if typing.get_origin(choice) is tuple and SEPARATOR in text:
            return tuple(read(typing.get_args(choice)[0], part) for part in text.split(SEPARATOR))
    return text


def _conform(hint: Any, value: Any) -> Any:
    """`value` as its declared type. Raises `ValueError` where it is none of them."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    for choice in _choices(hint):
        origin = typing.get_origin(choice)
        if origin is tuple:
            if isinstance(value, tuple | list) and value:
                items = tuple(_conform(typing.get_args(choice)[0], item) for item in value)
                return items[0] if len(items) == 1 and len(_choices(hint)) > 1 else items
        elif origin is Literal:
            if value in typing.get_args(choice):
                return value
        elif choice is int:
            if number and isinstance(value, numbers.Integral):
                return int(value)
        elif choice is float:
            if number and math.isfinite(value):
                return float(value)
        elif (
            not isinstance(origin or choice, type)
            or choice is Any
            or isinstance(value, origin or choice)
        ):
            return value
    raise ValueError


def check(owner: str, field: Field[Any], hint: Any, value: Any) -> Any:
    try:
        value = _conform(hint, value)
    except (ValueError, OverflowError):
        raise KancError(
            f"{owner}: {field.name} takes {describe(hint)}, not {spell(value)!r}"
        ) from None
    least, most = field.metadata.get("least"), field.metadata.get("most")
    for item in value if isinstance(value, tuple) else (value,):
        if isinstance(item, int | float):
            if least is not None and item < least:
                bound = "above 0" if 0 < least < 1e-6 else f"at least {least:g}"
                raise KancError(f"{owner}: {field.name} must be {bound}, not {item}")
            if most is not None and item > most:
                raise KancError(f"{owner}: {field.name} must be at most {most:g}, not {item}")
    return value


POSITIVE = 1e-12  # as `least`, for a number that must be above 0
