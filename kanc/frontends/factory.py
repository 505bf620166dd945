"""`--model file.py:factory`: build the user's module, and load a checkpoint's weights into it."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from kanc.frontends.part import Part, from_module, unwrapped
from kanc.ir.errors import KancError

if TYPE_CHECKING:
    from torch import nn

_SETTINGS = (
    *("stride", "padding", "dilation", "groups", "eps", "negative_slope", "approximate"),
    *("wavelet_type", "denominator", "spline_order", "base_fun_name", "mult_arity"),
)


def import_source(source: str) -> ModuleType:
    """Run a Python file that the user named, or import a module by its name."""
    path = Path(source)
    is_file = path.suffix == ".py"
    if is_file and not path.is_file():
        raise KancError(f"{path} does not exist. Check the path.")
    sys.path[:0] = [f for f in map(str, (path.resolve().parent, Path.cwd())) if f not in sys.path]
    try:
        if not is_file:
            return importlib.import_module(source)
        name = path.stem if path.stem not in sys.modules else f"{path.stem}_for_kanc"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:  # the user's code can raise anything
        raise KancError(f"importing {source} raises {error!r}. Mend that first.") from error
    return module


def instantiate(factory: str) -> "nn.Module":
    from torch import nn

    source, _, name = factory.rpartition(":")
    if not source or not name.isidentifier():
        raise KancError(
            f"--model takes file.py:factory, not {factory!r}. Name a function or class."
        )
    found = getattr(import_source(source), name, None)
    if found is None:
        raise KancError(
            f"{source} defines no {name}. Name a function or class that builds the model."
        )
    try:
        module = found if isinstance(found, nn.Module) else found()
    except Exception as error:  # the user's code can raise anything
        raise KancError(
            f"{name}() raises {error!r}. Name a function that builds the model with no arguments."
        ) from error
    if not isinstance(module, nn.Module):
        raise KancError(
            f"{name}() returns a {type(module).__name__}. It must return a torch.nn.Module."
        )
    return module


def check_settings(module: "nn.Module", saved: Part) -> None:
    """Refuse where the file records a setting, and the factory's model has another."""
    built = {unwrapped(part.path): part for part in from_module(module, saved.assumptions).walk()}
    for theirs in saved.walk():
        if (ours := built.get(unwrapped(theirs.path))) is None:
            continue
        pairs = {key: (theirs.attributes.get(key), ours.attributes.get(key)) for key in _SETTINGS}
        if theirs.kind.startswith("torch.nn.") and not theirs.children:
            pairs["class"] = (theirs.class_name, ours.class_name)
        for key, (was, now) in pairs.items():
            if was is not None and now is not None and was != now:
                raise KancError(
                    f"{theirs.name}: its {key} is {str(was)[:60]} in the checkpoint, but "
                    f"{str(now)[:60]} in the model. Build the model as it was trained."
                )
        if "funs_name" in ours.attributes and theirs.has("mask"):
            _restore_symbolic(module.get_submodule(ours.path), theirs)


def _restore_symbolic(layer: Any, saved: Part) -> None:
    """pykan's state dict says which edges are symbolic, but only its config says with what."""
    names = saved.attributes.get("funs_name")
    if names is None:
        if (np.array(layer.funs_name)[saved.tensor("mask") != 0] == "0").any():
            raise KancError(
                f"{saved.name} has symbolic edges, which a state dict does not name. Use "
                "saveckpt, and keep its _config.yml."
            )
        return
    library = vars(sys.modules[type(layer).__module__]).get("SYMBOLIC_LIB", {})
    if np.shape(names) != np.shape(layer.funs_name) or not set(np.ravel(names)) <= set(library):
        raise KancError(
            f"{saved.name}: the config's symbolic functions do not fit the model. Run saveckpt "
            "again."
        )
    layer.funs_name, layer.funs = names, [[library[name][0] for name in row] for row in names]


def load_weights(module: "nn.Module", saved: Part) -> None:
    from kanc.ir.evaluators.torch_module import tensor

    keys = {unwrapped(key): key for key in module.state_dict()}
    state = {unwrapped(key): key for key in saved.state_dict()}
    prefixes = sorted(
        {key.removesuffix(own) for own in list(keys)[:1] for key in state if key.endswith(own)}
    )
    fitting = [p for p in prefixes if all(p + own in state for own in keys)]
    if len(fitting) > 1 and "" not in fitting:
        raise KancError(
            f"the checkpoint holds this model under {' and '.join(fitting)} alike. Save the one "
            "you want alone."
        )
    prefix = fitting[0] if fitting else ""
    if prefix:
        saved.assumptions.note(f"the model's weights are those under {prefix}")
    state = {
        key.removeprefix(prefix): full for key, full in state.items() if key.startswith(prefix)
    }
    present = module.state_dict(keep_vars=True)
    # safetensors keeps one name of a tensor that has several.
    loaded = {id(present[own]) for key, own in keys.items() if key in state}
    keys = {key: own for key, own in keys.items() if key in state or id(present[own]) not in loaded}
    for owner, lacker, odd in (
        ("model", "checkpoint", keys.keys() - state.keys()),
        ("checkpoint", "model", state.keys() - keys.keys()),
    ):
        if odd:
            raise KancError(
                f"the {owner} has {', '.join(sorted(odd)[:3])}{', ...' if len(odd) > 3 else ''}, "
                f"which the {lacker} lacks. Build the model exactly as it was trained."
            )
    tensors = saved.state_dict()
    for key, own in keys.items():
        if tensors[state[key]].shape != present[own].shape:
            raise KancError(
                f"{key} is {tensors[state[key]].shape} in the checkpoint, but "
                f"{tuple(present[own].shape)} in the model. Build the model with the sizes that "
                "it was trained with."
            )
        # In place, for the lists that pykan keeps of its parameters; and not by copying, which
        # fails on a parameter that a library made with `expand`.
        present[own].data = tensor(tensors[state[key]]).to(present[own].dtype)
