"""Modules whose earlier paths still import, since released docs or users' pickles name them."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "kanc.ir.elementary": ("kanc.ir.evaluators.elementary",),
    "kanc.ir.golden": ("kanc.ir.evaluators.golden",),
    "kanc.ir.interpreter": ("kanc.ir.evaluators.interpreter", "kanc.ir.evaluators.float64"),
    "kanc.ir.slicing": ("kanc.ir.rewrites.slicing",),
    "kanc.ir.torch_module": ("kanc.ir.evaluators.torch_module",),
    "kanc.ir.units": ("kanc.ir.rewrites.units",),
    "kanc.backends.torch": ("kanc.backends.pt2.program",),
    "kanc.passes.activations": ("kanc.passes.quantize_activations",),
    "kanc.passes.pipeline": ("kanc.pipeline.pipeline",),
}


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in map(importlib.import_module, _HOMES[module.__name__]):
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
