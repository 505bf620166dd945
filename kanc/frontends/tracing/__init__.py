"""Live modules: traced with torch.fx, with KAN layers as leaves, and proved against themselves."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import nn

from kanc.data.dataset import as_numbers
from kanc.frontends.families import recognise
from kanc.frontends.part import Assumptions, Part, blaming, from_module
from kanc.frontends.tracing.copying import working_copy
from kanc.frontends.tracing.lowering import Leaf, lower
from kanc.frontends.tracing.probing import Prober
from kanc.frontends.tracing.proof import off_grid, prove
from kanc.frontends.tracing.recorder import TraceError, record
from kanc.frontends.value import Value
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError
from kanc.ir.evaluators.torch_module import Network
from kanc.ir.graph import Builder, Graph

# Tracing runs on a prime number of rows, so that the batch axis can be told from the others.
_BATCHES = (7, 11, 13, 17, 19, 23, 29, 31)


def trace_module(module: nn.Module, example: Any, approximate: bool = False) -> Graph:
    if not isinstance(module, nn.Module):
        raise KancError(f"kanc traces a torch.nn.Module, not a {type(module).__name__}")
    x = as_numbers(example, "the example").astype(np.float32)
    if x.ndim < 2 or not x.size or not np.isfinite(x).all():
        raise KancError(
            f"the example must be a batch of finite rows, but has shape {x.shape}. Try x[None]."
        )
    # Some libraries compile their basis on first use, which would take longer than all the rest.
    eager = (
        torch.compiler.set_stance("force_eager")
        if "torch._dynamo" in sys.modules
        else torch.no_grad()
    )
    with torch.no_grad(), torch.random.fork_rng(devices=[]), eager:
        return _Tracing(working_copy(module), x, approximate).run()


class _Tracing:
    def __init__(self, module: nn.Module, x: Array, approximate: bool) -> None:
        self.module, self.x = module, x
        self.assumptions = Assumptions()
        self.prober = Prober(module, x) if approximate else None
        self.leaves: dict[str, Leaf] = {}
        self.impostors: dict[str, TraceError] = {}

    def run(self) -> Graph:
        shape = self.x.shape[1:]
        batch = next((n for n in _BATCHES if math.prod(shape) % n), _BATCHES[-1])
        rows = torch.from_numpy(np.resize(self.x, (batch, *shape)))
        try:
            self.module(rows.clone())
        except Exception as error:  # the user's code can raise anything
            raise InputShapeError(
                f"the model fails on rows of shape {shape}: {error!r}. Give an example, or an "
                "--input-shape, that its forward pass takes."
            ) from error
        self._find_leaves(from_module(self.module, self.assumptions))
        while True:
            try:
                graph = lower(record(self.module, rows, self.leaves), self.leaves)
                break
            except TraceError as error:
                self._try_another_way(error)
        if self.prober is not None and self.prober.fitted:
            self.prober.report(graph)
        else:
            doubt = (
                "It may depend on the batch, on random numbers, or on a tensor changed in place."
            )
            for probe in (np.resize(self.x, (4, *shape)), off_grid(shape)):
                prove(graph, self.module, probe, "the traced graph differs from the model", doubt)
        return graph

    def _find_leaves(self, part: Part) -> None:
        if isinstance(own := self.module.get_submodule(part.path), Network):
            self.leaves[part.path] = lambda x: x.through(own.to_graph())
            return
        if recognise(part) is not None:
            self.leaves[part.path] = lambda x: self._known(part, x)
            return
        known_inside = any(map(recognise, part.walk()))
        unknown = not known_inside and "kan" in part.class_name.lower()
        if self.prober and unknown and (leaf := self.prober.leaf(part.path)):
            self.leaves[part.path] = leaf
            return
        for child in part.children.values():
            self._find_leaves(child)

    def _known(self, part: Part, x: Value) -> Value:
        """Build a recognised layer, after proving it alone against the live one."""
        found, layer = recognise(part), self.module.get_submodule(part.path)
        assert found is not None
        width = found.widths(part)[:1] if found.widths else None
        if (
            width
            and not x.folded
            and x.shape[-1:] not in (width, (1,))
            and math.prod(x.shape) == width[0]
        ):
            x = x.reshape(width)  # the live layer took these rows, so it flattens them itself
        shape = x.shape[x.folded :] or (1,)
        with blaming(part):
            alone = found.build(part, Value(Builder(shape), scope=part.name)).finish()
        prove(
            alone,
            layer.forward,
            off_grid(shape),
            f"it holds the tensors of {found.name}, but computes something else",
            "Its forward pass may have been edited.",
        )
        return found.build(part, x)

    def _try_another_way(self, error: TraceError) -> None:
        """A layer that only resembles a known one may still be traced, operation by operation."""
        path = error.modules[-1]
        if path in self.leaves and self.prober is None:
            del self.leaves[path]
            self.impostors[path] = error
            return
        first = next((self.impostors[p] for p in error.modules if p in self.impostors), None)
        if first is not None:
            raise KancError(
                f"{first}\nIf it is another kind of KAN layer, pass --approximate with data."
            ) from None
        self._approximate(error)

    def _approximate(self, error: TraceError) -> None:
        """Replace the innermost module around the failure that splines can stand in for."""
        if self.prober is None:
            raise KancError(str(error)) from None
        for path in reversed(error.modules):
            if path not in self.prober.fitted and (leaf := self.prober.leaf(path)) is not None:
                self.leaves = {
                    k: v for k, v in self.leaves.items() if path and not k.startswith(f"{path}.")
                }
                self.leaves[path] = leaf
                return
        raise KancError(
            f"{error}\nNo module around it is a sum of one-variable functions, so splines cannot "
            "stand in."
        ) from None


class InputShapeError(KancError):
    """The model's own forward pass fails on the example."""
