"""The folder that Hugging Face's `save_pretrained` writes: weights, whole or in shards."""

import json
import re
from pathlib import Path
from typing import Any

from kanc.formats.files import damaged
from kanc.frontends.assumptions import ASSUMABLE
from kanc.ir.errors import KancError
from kanc.ir.limits import MAX_HEADER_BYTES

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_INDEX = ".index.json"
_SHARD = re.compile(r"-\d{5}-of-(?!00001)\d{5}(?=\.\w+$)")
_SETTINGS = {"base_activation": "activation", "base_fun": "activation", "wavelet_type": "wavelet"}


def locate(path: Path) -> list[Path]:
    """The files with the weights. `path` may be a folder, an index or any one shard."""
    if path.is_dir():
        names = (path / f"{name}{end}" for name in _WEIGHTS for end in ("", _INDEX))
        path = next((name for name in names if name.is_file()), path)
    elif path.is_file() and _SHARD.search(path.name):
        index = path.with_name(_SHARD.sub("", path.name) + _INDEX)
        if not index.is_file():
            raise KancError(
                f"{path} is one shard of a model. Put {index.name} and the rest beside it."
            )
        path = index
    if not (path.name.endswith(_INDEX) and path.is_file()):
        return [path]
    places = _read_json(path).get("weight_map")
    if not places or not isinstance(places, dict):
        raise damaged(path, "it has no weight_map")
    shards = sorted(set(map(str, places.values())))
    for name in shards:
        if Path(name).name != name or not (path.parent / name).is_file():
            raise KancError(f"{path} lists {name}, which is not beside it. Download every shard.")
    return [path.parent / name for name in shards]


def configured(weights: Path) -> dict[str, str]:
    """The choices that the folder's config.json names, where kanc knows them."""
    path = weights.with_name("config.json")
    if _SHARD.sub("", weights.name) not in _WEIGHTS or not path.is_file():
        return {}
    config = _read_json(path)
    return {
        key: choice
        for setting, key in _SETTINGS.items()
        for choice in ASSUMABLE[key]
        if choice.replace("_", "") == str(config.get(setting)).lower().replace("_", "")
    }


def _read_json(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            return dict(json.loads(file.read(MAX_HEADER_BYTES)))
    except (OSError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
