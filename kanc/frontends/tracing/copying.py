"""A copy of the user's module to work on, so that the original is left exactly as it was."""

from typing import Any

import torch
from torch import nn


def working_copy(module: nn.Module) -> nn.Module:
    """The module in evaluation mode, in float32 on the CPU, and out of any wrapper.

    `copy.deepcopy` fails on the activations that pykan caches, and on loggers, locks and the
    like. This copies modules, containers and tensors, and shares everything else.
    """
    copies: dict[int, Any] = {}

    def copy(value: Any) -> Any:
        if isinstance(value, nn.Module):
            value = _unwrapped(value)
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, nn.Module):
            new: Any = object.__new__(type(value))
            copies[id(value)] = new
            vars(new).update({key: copy(item) for key, item in vars(value).items()})
            vars(new).update(training=False, _compiled_call_impl=None)
            vars(new).update(_backward_hooks={}, _backward_pre_hooks={})
        elif isinstance(value, torch.Tensor):
            new = value.detach().to(
                "cpu", torch.float32 if value.is_floating_point() else None, copy=True
            )
            new = nn.Parameter(new, requires_grad=False) if isinstance(value, nn.Parameter) else new
        elif isinstance(value, dict) and type(value).__name__ in ("dict", "OrderedDict"):
            new = copies[id(value)] = type(value)()
            new.update({key: copy(item) for key, item in value.items()})
        elif type(value) in (list, tuple, set):
            new = type(value)(map(copy, value))
        elif isinstance(getattr(value, "__self__", None), nn.Module) and hasattr(value, "__func__"):
            new = value.__func__.__get__(copy(value.__self__))
        elif isinstance(value, torch.device):
            new = torch.device("cpu")
        else:
            return value
        copies[id(value)] = new
        return new

    result: nn.Module = copy(module)
    return result


def _unwrapped(module: nn.Module) -> nn.Module:
    parallel = isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel)
    inner = module._modules.get("module" if parallel else "_orig_mod")
    return module if inner is None else _unwrapped(inner)
