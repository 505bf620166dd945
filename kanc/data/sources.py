"""Find the inputs and labels in whatever the user has."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kanc.data.columns import split_table
from kanc.data.dataset import Dataset, as_numbers, checked, warn_if_off_grid
from kanc.formats import arrays
from kanc.formats.files import sniff
from kanc.formats.table import read_table
from kanc.formats.torch_file import Instance, read_safetensors, read_torch
from kanc.ir.arrays import Array, Shape
from kanc.ir.errors import KancError, log
from kanc.ir.graph import Graph

# A path, an array, a tensor, (x, y), a dict of them, or an iterable of batches such as a
# DataLoader.
DataLike = Any
Role = Literal["train", "val", "test"]

_INPUTS = ("x", "input", "inputs", "data", "images", "image", "features", "arr_0")
_LABELS = ("y", "label", "labels", "target", "targets", "output", "outputs", "arr_1")
_SPLITS = {
    "train": ("train", ""),
    "val": ("", "val", "valid", "validation", "test"),
    "test": ("", "test", "val", "valid", "validation"),
}
_MAX_BATCH_BYTES = 4 << 30


def load_for(graph: Graph, source: DataLike, role: Role, label: str | None = None) -> Dataset:
    """`source` as checked rows for `graph`. `role` picks a split where a file holds several."""
    if isinstance(source, Dataset) and source.checked:
        return source
    data = checked(read_data(source, role, graph.input_shape, label), graph.input_shape)
    warn_if_off_grid(graph, data)
    return data


def read_data(
    source: DataLike, role: Role, shape: Shape | None, label: str | None = None
) -> Dataset:
    if isinstance(source, Dataset):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, role, "the data")
    path = Path(source)
    kind = sniff(path)
    if kind == "idx" or (kind == "gzip" and arrays.is_gzipped_idx(path)):
        return _from_idx(path, kind == "gzip")
    if kind in ("gzip", "other"):
        return split_table(read_table(path, kind == "gzip"), shape, label)
    if kind == "torch" and path.suffix.lower() in (".xlsx", ".ods"):
        raise KancError(f"{path} is a spreadsheet. Save it as CSV.")
    readers = {"npy": arrays.read_npy, "npz": arrays.read_npz, "safetensors": read_safetensors}
    return _from_object(readers.get(kind, read_torch)(path), role, str(path), label)


def _from_idx(path: Path, gzipped: bool) -> Dataset:
    labels = path.with_name(re.sub(r"images([-.])idx\d", r"labels\1idx1", path.name))
    if labels == path or not labels.is_file():
        return Dataset(arrays.read_idx(path, gzipped), None, str(path))
    log.warning(f"assumed: {labels.name} holds the labels of {path.name}")
    return Dataset(arrays.read_idx(path, gzipped), arrays.read_idx(labels, gzipped), str(path))


def _is_array(value: object) -> bool:
    return hasattr(value, "shape")


def _from_object(value: Any, role: Role, name: str, label: str | None = None) -> Dataset:
    if (
        isinstance(value, Instance) and {"dataset", "indices"} <= value.attributes.keys()
    ):  # a Subset
        whole = _from_object(value.attributes["dataset"], role, name, label)
        return whole.take(np.asarray(value.attributes["indices"]))
    if (
        isinstance(value, tuple)
        and len(value) == 2
        and all(isinstance(part, list) for part in value)
    ):
        value = tuple(as_numbers(part, name) for part in value)
    if isinstance(value, Instance):
        value = value.attributes.get("tensors", value.attributes)
    value = getattr(value, "tensors", value)  # a TensorDataset
    if isinstance(value, Mapping):
        return _from_mapping(value, role, name, label)
    if isinstance(value, tuple | list) and len(value) in (1, 2) and _is_array(value[0]):
        x, y = value[0], value[1] if len(value) == 2 else None
        # Two arrays alike in a list are two batches; a tuple is always (x, y).
        if not (
            isinstance(value, list) and x.ndim > 1 and getattr(y, "shape", ())[1:] == x.shape[1:]
        ):
            return Dataset(as_numbers(x, name), None if y is None else as_numbers(y, name), name)
    if not isinstance(value, Iterable) and hasattr(value, "__getitem__") and not _is_array(value):
        from torch.utils.data import DataLoader  # a map-style dataset gives single rows

        value = DataLoader(value, batch_size=256)
    plain = isinstance(value, list | tuple) and not (value and _holds_arrays(value[0]))
    if _is_array(value) or plain or not isinstance(value, Iterable):
        return Dataset(as_numbers(value, name), None, name)
    return _from_batches(value, role, name)


def _holds_arrays(item: Any) -> bool:
    return (
        _is_array(item)
        or isinstance(item, Mapping)
        or (isinstance(item, tuple | list) and bool(item) and _is_array(item[0]))
    )


def _from_batches(batches: Any, role: Role, name: str) -> Dataset:
    parts: list[Dataset] = []
    size = 0
    for batch in batches:
        parts.append(
            _from_object(tuple(batch[:2]) if isinstance(batch, list | tuple) else batch, role, name)
        )
        if parts[-1].x.ndim == 1 or (parts[-1].y is not None and not parts[-1].y.ndim):  # one row
            parts[-1] = parts[-1].take(np.newaxis)
        size += parts[-1].x.nbytes
        if size > _MAX_BATCH_BYTES:
            raise KancError(
                f"{name} gives more than {_MAX_BATCH_BYTES >> 30} GiB. Pass fewer batches."
            )
    try:
        labels: list[Array] = [part.y for part in parts if part.y is not None]
        y = np.concatenate(labels) if labels else None
        return Dataset(np.concatenate([part.x for part in parts]), y, name)
    except ValueError as error:
        raise KancError(
            f"the batches of {name} do not join ({error}). Give batches of one shape."
        ) from None


def _from_mapping(entries: Mapping[Any, Any], role: Role, name: str, label: str | None) -> Dataset:
    keys = {
        str(key).lower(): key
        for key, value in entries.items()
        if _is_array(value) or isinstance(value, list)
    }
    if (
        label is not None
        and label not in entries
        and label.lower() not in _LABELS
        and "y" not in keys
    ):
        raise KancError(f"{name} has no entry {label!r}. It holds {', '.join(list(keys)[:8])}.")
    if "arr_2" in keys:
        raise KancError(f"{name} holds more than two arrays without names. Save them as x and y.")
    for split in _SPLITS[role]:

        def find(words: tuple[str, ...], split: str = split) -> Any:
            forms = [
                form
                for w in words
                for form in ((f"{split}_{w}", f"{w}_{split}") if split else (w,))
            ]
            return next((keys[form] for form in forms if form in keys), None)

        x, y = find(_INPUTS), label if label in entries else find(_LABELS)
        if x is None and not split and len(keys) == 1:
            x, y = next(iter(keys.values())), None
        if x is not None:
            if split:
                log.warning(f"assumed: {x} of {name} holds the rows to use")
            labels = None if y is None else as_numbers(entries[y], f"{y} of {name}")
            return Dataset(as_numbers(entries[x], f"{x} of {name}"), labels, name)
    found = ", ".join(list(keys)[:8]) or "no arrays"
    raise KancError(f"{name} holds {found}. Name the inputs x, and any labels y.")
