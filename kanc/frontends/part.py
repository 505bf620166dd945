"""One view of a module, whether it is live, pickled, or only implied by a state dict's keys."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kanc.formats.torch_file import Instance, Named
from kanc.ir.activations import ACTIVATIONS
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, log
from kanc.ir.expr import Expr
from kanc.ir.limits import MAX_NESTING, MAX_NODES

USE_MODEL = "Pass --model file.py:factory, so that kanc can trace the model's own code."
ASSUMABLE = {
    "activation": tuple(ACTIVATIONS),
    "wavelet": ("mexican_hat", "morlet", "dog", "meyer", "shannon"),
    "forward": ("chain",),
}


class Assumptions:
    """What the user has settled with `--assume`, and what kanc has had to take for granted."""

    def __init__(self, given: Mapping[str, str] | None = None, checked: bool = False) -> None:
        self.given = dict(given or {})
        self.checked = checked  # the import will be proved against the user's own outputs
        self.made: dict[str, list[str]] = {}
        self.asked: set[str] = set()
        for key, value in self.given.items():
            if value not in ASSUMABLE.get(key, ()):
                known = "; ".join(f"{k}={'|'.join(v)}" for k, v in ASSUMABLE.items())
                raise KancError(f"cannot assume {key}={value}. The choices are {known}.")

    def note(self, text: str, where: str = "") -> None:
        self.made.setdefault(text, []).append(where)

    def choose(self, key: str, default: str, what: str, where: str) -> str:
        self.asked.add(key)
        if key not in self.given:
            self.note(
                f"the {what} is {default}, the library's default (--assume {key}=NAME)", where
            )
        return self.given.get(key, default)

    def chain_or_refuse(self, doubt: str) -> None:
        """Go on as if the modules simply ran in order, but only on the user's word or proof."""
        self.asked.add("forward")
        if "forward" not in self.given and not self.checked:
            raise KancError(
                f"{doubt}. {USE_MODEL} If the saved layers simply run in order, with nothing "
                "between them but dropout, pass --assume forward=chain, or prove it with --check."
            )

    def report(self) -> None:
        for key in self.given.keys() - self.asked - {"forward"}:
            raise KancError(
                f"--assume {key} does not apply: the file leaves no {key} open. Drop it."
            )
        for text, places in self.made.items():
            names = [place for place in dict.fromkeys(places) if place]
            listed = ", ".join(names if len(names) <= 4 else [*names[:2], "...", names[-1]])
            log.warning(f"assumed: {listed}{': ' if listed else ''}{text}")


@dataclass(eq=False)
class Part:
    path: str
    assumptions: Assumptions
    kind: str = ""  # the class with its module; empty in a state dict
    tensors: dict[str, Array] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    children: dict[str, Part] = field(default_factory=dict)
    parent: Part | None = field(default=None, repr=False)  # in a state dict only
    unsaved: set[str] = field(default_factory=set)  # tensors that a state dict would not hold
    used: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        return self.path or "model"

    @property
    def class_name(self) -> str:
        return self.kind.rpartition(".")[2]

    def _locate(self, key: str) -> tuple[Part | None, str]:
        *route, last = key.split(".")
        part: Part | None = self
        for step in route:
            part = part and part.children.get(step)
        return part, last

    def has(self, key: str) -> bool:
        part, last = self._locate(key)
        return part is not None and last in part.tensors

    def tensor(self, key: str, *shape: int) -> Array:
        """The tensor at the dotted `key`. In `shape`, if given, -1 matches any size."""
        part, last = self._locate(key)
        where = f"{self.path}.{key}".lstrip(".")
        if part is None or last not in part.tensors:
            raise KancError(f"{where} is missing. Save the whole state dict.")
        part.used.add(last)
        values = part.tensors[last]
        fits = values.ndim == len(shape) and all(
            n in (-1, m) for n, m in zip(shape, values.shape, strict=True)
        )
        if (shape and not fits) or not values.size:
            wanted = ", ".join("any" if n < 0 else str(n) for n in shape)
            raise KancError(
                f"{where} has shape {values.shape}, where ({wanted}) would fit. {USE_MODEL}"
            )
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(values))[0].tolist()
            raise KancError(
                f"{where} holds NaN or infinity at {place}, so training diverged. Use an earlier "
                "checkpoint."
            )
        return values if values.dtype.kind == "f" else values.astype(np.float32)

    def optional(self, key: str, *shape: int) -> Array | None:
        return self.tensor(key, *shape) if self.has(key) else None

    def assume(self, text: str) -> None:
        self.assumptions.note(text, self.name)

    def activation(self, attribute: str, default: str) -> Expr:
        """The activation that the module holds as `attribute`, or else the library's default."""
        if not self.kind:
            return ACTIVATIONS[
                self.assumptions.choose("activation", default, "activation", self.name)
            ]()
        held = self.children.get(attribute) or self.attributes.get(attribute)
        if isinstance(held, Part):
            found = held.as_activation()
        else:
            name = held.name if isinstance(held, Named) else getattr(held, "__name__", "")
            function = ACTIVATIONS.get(name.rpartition(".")[2].replace("_", ""))
            found = function() if function else None
        if found is None:
            what = held.kind if isinstance(held, Part) else getattr(held, "name", held)
            raise KancError(
                f"{self.name}: its {attribute} is {what}, which kanc does not know. It knows "
                f"{', '.join(ACTIVATIONS)}."
            )
        return found

    def as_activation(self) -> Expr | None:
        name = self.class_name.lower()
        if not self.kind.startswith("torch.nn.") or name not in ACTIVATIONS:
            return None
        wanted = inspect.signature(ACTIVATIONS[name]).parameters
        return ACTIVATIONS[name](**{k: self.attributes[k] for k in wanted if k in self.attributes})

    def walk(self) -> Iterator[Part]:
        yield self
        for child in self.children.values():
            yield from child.walk()

    def state_dict(self, only_unused: bool = False) -> dict[str, Array]:
        return {
            f"{part.path}.{key}".lstrip("."): values
            for part in self.walk()
            for key, values in part.tensors.items()
            if key not in part.unsaved and not (only_unused and key in part.used)
        }


def from_state_dict(state: Mapping[str, Array], assumptions: Assumptions) -> Part:
    root = Part("", assumptions)
    for key, values in state.items():
        *route, last = key.split(".")
        if len(route) > MAX_NESTING:
            raise KancError(
                f"a key nests more than {MAX_NESTING} levels deep. Save a plain state dict."
            )
        part = root
        for step in route:
            child = Part(f"{part.path}.{step}".lstrip("."), assumptions, parent=part)
            part = part.children.setdefault(step, child)
        part.tensors[last] = values
    return root


def from_module(module: Any, assumptions: Assumptions, path: str = "") -> Part:
    """From a live module or a pickled `Instance` of one: both keep their state the same way."""
    count = 0

    def convert(module: Any, path: str) -> Part:
        nonlocal count
        if (count := count + 1) > MAX_NODES:
            raise KancError(
                f"the model has more than {MAX_NODES:,} modules, which is past the limit"
            )
        if isinstance(module, Instance):
            kind, state = module.kind, module.attributes
        else:
            kind, state = f"{type(module).__module__}.{type(module).__name__}", vars(module)
        part = Part(path, assumptions, kind, attributes=dict(state))
        saved = {**state.get("_parameters", {}), **state.get("_buffers", {})}
        for key, value in {**state, **saved}.items():
            if hasattr(value, "detach"):
                value = value.detach().cpu()
                value = (value.float() if value.is_floating_point() else value).numpy()
            if isinstance(value, np.ndarray):
                part.tensors[key] = value
        part.unsaved = set(part.tensors) - set(saved) | set(
            state.get("_non_persistent_buffers_set", ())
        )
        for key, child in state.get("_modules", {}).items():
            if child is not None:
                part.children[key] = convert(child, f"{path}.{key}".lstrip("."))
        return part

    return convert(module, path)


@contextmanager
def blaming(part: Part) -> Iterator[None]:
    """Name the module in any refusal. A file can hold anything, so a failed look-up is one too."""
    try:
        yield
    except KancError as error:
        named = not part.path or unwrapped(part.path) in unwrapped(str(error))
        raise KancError(str(error) if named else f"{part.name}: {error}") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise KancError(
            f"{part.name} is not laid out as its library lays it out ({error!r}). {USE_MODEL}"
        ) from None


def unwrapped(key: str) -> str:
    """A path without the steps that DataParallel and torch.compile add."""
    return ".".join(step for step in key.split(".") if step not in ("module", "_orig_mod"))
