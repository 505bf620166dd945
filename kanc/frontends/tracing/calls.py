"""A module's arguments and results, as the ports of a graph."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kanc.data.dataset import as_numbers
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError, log
from kanc.ir.ports import Port, pack, packed_shape, unpack


def mapped(value: Any, name: str, convert: Callable[[str, Any], Any]) -> Any:
    """`value` with each tensor or array in it converted. Each gets a name from where it lies."""

    def inside(key: object, item: Any) -> Any:
        return mapped(item, f"{name}_{key}" if name else str(key), convert)

    if isinstance(value, Tensor | np.ndarray):
        return convert(name, value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Mapping):
        return type(value)(**{k: inside(k, item) for k, item in vars(value).items()})
    if isinstance(value, Mapping):
        return {key: inside(key, item) for key, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(inside, value._fields, value))
    if isinstance(value, tuple | list):
        return type(value)(inside(n if name else f"output{n}", v) for n, v in enumerate(value))
    return value


def tensors_in(value: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    mapped(value, "", lambda name, tensor: found.setdefault(name or "output", tensor))
    return found


def dtype_of(tensor: Tensor) -> str:
    return (
        "float32"
        if tensor.is_floating_point()
        else "bool"
        if tensor.dtype == torch.bool
        else "int64"
    )


def parameters(module: nn.Module) -> dict[str, inspect.Parameter]:
    try:
        found = inspect.signature(module.forward).parameters
    except (TypeError, ValueError):
        return {}
    return {n: p for n, p in found.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


class Call:
    """How to call a module on packed rows, going by an example of its arguments."""

    def __init__(self, module: nn.Module, example: Any, names: Sequence[str] = ()) -> None:
        declared = list(names or parameters(module))
        self.by_keyword = isinstance(example, Mapping) and example.keys() <= set(declared)
        if self.by_keyword:
            arguments = dict(example)
        else:
            several = isinstance(example, tuple) and tensors_in(example)
            given = (
                example
                if several
                else (example if tensors_in(example) else as_numbers(example, "the example"),)
            )
            arguments = {
                declared[n] if n < len(declared) else f"input{n}": v for n, v in enumerate(given)
            }
        self.arguments = mapped(arguments, "", lambda _, value: _as_tensor(value))
        tensors = tensors_in(self.arguments)
        first = next(iter(tensors.values()), torch.zeros(()))
        is_one_row = len(tensors) == 1 and first.ndim == 1 and first.is_floating_point()
        if not first.ndim or is_one_row or not first.numel():
            raise KancError(
                f"the example must be a batch of finite rows, but has shape {tuple(first.shape)}. "
                "Try x[None]."
            )
        self.given_batch = len(first)
        self.tensors = {
            n: t for n, t in tensors.items() if t.shape[:1] == first.shape[:1] and t.numel()
        }
        for name in tensors.keys() - self.tensors.keys():
            log.warning(
                f"assumed: {name} has no batch axis in front, so it is a constant of the model. If "
                "it is an input, pass it batch first, and transpose it in forward."
            )
        self.ports = tuple(
            Port(n, tuple(t.shape[1:]), dtype_of(t)) for n, t in self.tensors.items()
        )
        self.shape = packed_shape(self.ports)
        self.example = pack(self.ports, [tensor.numpy() for tensor in self.tensors.values()])
        if not np.isfinite(self.example).all():
            raise KancError("the example must be a batch of finite rows, but has NaN or infinity")

    def inputs(self, rows: Array, floats: torch.dtype = torch.float32) -> dict[str, Tensor]:
        return {
            name: torch.tensor(part).to(floats if like.is_floating_point() else like.dtype)
            for (name, like), part in zip(
                self.tensors.items(), unpack(self.ports, rows), strict=True
            )
        }

    def run(self, function: Callable[..., Any], inputs: Mapping[str, Tensor]) -> Any:
        arguments = mapped(self.arguments, "", lambda name, tensor: inputs.get(name, tensor))
        return function(**arguments) if self.by_keyword else function(*arguments.values())

    def as_floats(self) -> None:
        """Take whole numbers in the example as floats that happen to be whole."""
        self.tensors = {name: tensor.float() for name, tensor in self.tensors.items()}
        self.ports = tuple(dataclasses.replace(port, dtype="float32") for port in self.ports)


def _as_tensor(value: Tensor | Array) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.tensor(value if value.dtype == bool else as_numbers(value, "the example"))
    return value.detach().to("cpu", torch.float32 if value.is_floating_point() else None, copy=True)
