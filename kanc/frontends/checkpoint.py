"""Find the model inside a checkpoint file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from kanc.formats.arrays import read_npz
from kanc.formats.files import sniff
from kanc.formats.torch_file import Instance, read_safetensors, read_torch, tied_name
from kanc.frontends import pykan_files
from kanc.frontends.part import USE_MODEL, Assumptions, Part, blaming, from_module, from_state_dict
from kanc.ir.errors import KancError

_MODEL_KEYS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network", "module")
_NOT_THE_MODEL = re.compile(r"(^|_)(opt|optim|optimi[sz]ers?|schedulers?|rng|callbacks|loops)(_|$)")


def read_checkpoint(
    path: Path, assumptions: Assumptions, key: str | None = None, traced: bool = False
) -> Part:
    """`key` chooses among several models. `traced`: only the weights are wanted."""
    path, config = pykan_files.locate(path)
    readers = {"torch": read_torch, "safetensors": read_safetensors, "npz": read_npz}
    kind = sniff(path)
    if kind not in readers:
        raise KancError(
            f"{path} is not a checkpoint that kanc reads. Give a file from torch.save, a "
            "safetensors file, a pykan checkpoint or a .kanc file."
        )
    if kind == "safetensors" and not traced and (alias := tied_name(path)):
        raise KancError(
            f"{alias} is used more than once, and the file does not say where. {USE_MODEL}"
        )
    candidates = dict(_candidates(readers[kind](path), "", set()))
    where, model = _choose(path, candidates, key)
    if where:
        others = ", ".join(name for name in list(candidates)[:8] if name != where)
        besides = f", not {others} (--key chooses)" if others else ""
        assumptions.note(f"the model is the file's entry {where}{besides}")
    with blaming(Part("", assumptions)):
        root = (from_module if _is_module(model) else from_state_dict)(model, assumptions)
    if config is not None and root.has("act_fun.0.coef"):
        pykan_files.apply_config(root, config)
    return root


def _is_module(value: Any) -> bool:
    return isinstance(value, Instance) and isinstance(value.attributes.get("_modules"), dict)


def _candidates(value: Any, where: str, seen: set[int]) -> list[tuple[str, Any]]:
    """Every module and state dict inside `value`, by its route of keys."""
    if id(value) in seen:
        return []
    if _is_module(value):
        return [(where, value)]
    if isinstance(value, Instance):
        value = value.attributes
    if not isinstance(value, dict | list | tuple):
        return []
    seen.add(id(value))
    entries = {
        str(k): v for k, v in (value.items() if isinstance(value, dict) else enumerate(value))
    }
    if "param_groups" in entries:  # an optimizer, under whatever name
        return []
    found = [
        candidate
        for name, entry in entries.items()
        if not _NOT_THE_MODEL.search(name.lower())
        for candidate in _candidates(entry, f"{where}.{name}".lstrip("."), seen)
    ]
    tensors = {name: entry for name, entry in entries.items() if isinstance(entry, np.ndarray)}
    for name, entry in entries.items():
        if tensors and not found and isinstance(entry, Instance) and "tensor" in entry.kind.lower():
            raise KancError(f"{name} is {entry.kind}. Save the model with plain float tensors.")
    has_weights = isinstance(value, dict) and any(t.ndim > 1 for t in tensors.values())
    dotted = any("." in name for name in tensors)
    return [(where, tensors), *found] if has_weights and (dotted or not found) else found


def _choose(path: Path, candidates: dict[str, Any], key: str | None) -> tuple[str, Any]:
    names = ", ".join(name or "(the whole file)" for name in list(candidates)[:8])
    if not candidates:
        raise KancError(f"{path} holds no model and no state dict. Save model.state_dict() in it.")
    if key is not None:
        if key not in candidates:
            raise KancError(f"{path} has no model under {key!r}. It has: {names}.")
        return "", candidates[key]
    usual = [name for name in candidates if name.lower() in _MODEL_KEYS]
    if len(candidates) > 1 and len(usual) != 1:
        raise KancError(f"{path} holds several models: {names}. Choose one with --key NAME.")
    name = usual[0] if usual else next(iter(candidates))
    return name, candidates[name]
