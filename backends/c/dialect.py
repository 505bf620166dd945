"""The C dialect: functions for each kernel, packed weights, and the workspace."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from kanc.backends.cfamily.code import Code
from kanc.ir.arrays import Array, Shape

GROUP, PANEL = 16, 64  # columns; see kan_kernels.h
_SIZES = {"float": 4, "int32_t": 4, "int16_t": 2, "uint8_t": 1}
_ALIGNED = """#ifdef __GNUC__
#define KAN_ALIGNED __attribute__((aligned(64), unused))
#else
#define KAN_ALIGNED
#endif"""


def padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def panels(matrix: Array) -> Array:
    """`matrix` [depth, outputs, ...] with its outputs padded to whole groups, panel by panel."""
    spare = [(0, 0), (0, -matrix.shape[1] % GROUP)] + [(0, 0)] * (matrix.ndim - 2)
    matrix = np.pad(matrix, spare)
    return np.concatenate(
        [matrix[:, at : at + PANEL].ravel() for at in range(0, matrix.shape[1], PANEL)]
    )


class Source(Code):
    def __init__(self, exact: bool) -> None:
        super().__init__(exact)
        self._reserved: dict[tuple[str, str], tuple[int, int]] = {}
        self._conditions: dict[str, str] = {}

    @contextmanager
    def function(self, operands: int, workspace: bool = False, part: str = "") -> Iterator[None]:
        arguments = [f"const float *restrict x{n}" for n in range(operands)]
        arguments += ["float *restrict y", "int rows", *["kan_workspace *w"] * workspace]
        self(f"KAN_FUNCTION void KAN({self.scope}{part})(")
        with self.block(f"    {', '.join(arguments)})"):
            yield
        self("")

    def advance(self, shapes: Sequence[Shape], result: Shape, rows: str = "") -> None:
        steps = [*((f"x{n}", shape) for n, shape in enumerate(shapes)), ("y", result)]
        self(", ".join(f"{name} += {rows}{math.prod(shape)}" for name, shape in steps) + ";")

    def reserve(self, kind: str, name: str, each_row: int = 0, once: int = 0) -> None:
        """Make the workspace's array `name` at least this large. Layers take turns with it."""
        before = self._reserved.get((kind, name), (0, 0))
        self._reserved[kind, name] = (
            max(each_row, before[0]),
            max(once + 64 // _SIZES[kind], before[1]),
        )

    def borrow(self, kind: str, name: str, each_row: int = 0, once: int = 0) -> None:
        self.reserve(kind, name, each_row, once)
        self(f"{kind} *restrict {name} = ({kind} *)kan_aligned(w->{name});")

    def scratch(self, kind: str, name: str, size: int) -> None:
        self.borrow(kind, name, once=size)

    def _by_size(self) -> list[tuple[tuple[str, str], tuple[int, int]]]:
        return sorted(self._reserved.items(), key=lambda item: -_SIZES[item[0][0]])

    def members(self, block: str) -> str:
        return "\n".join(
            f"    {kind} {name}[{f'{each} * {block} + ' if each else ''}{once}];"
            for (kind, name), (each, once) in self._by_size()
        )

    def workspace_bytes(self, block: int) -> int:
        return padded(
            sum(
                _SIZES[kind] * (each * block + once) for (kind, _), (each, once) in self._by_size()
            ),
            4,
        )

    def weights(self, name: str, values: Array, condition: str = "") -> str:
        """A table that only the builds that meet `condition` hold."""
        name = self.table(name, values)
        self._conditions[name] = condition
        return name

    def constants(self) -> str:
        parts = [
            "/* The model's constants. kan_kernels.h describes how weights are laid out. */",
            _ALIGNED,
        ]
        for name, text in self.tables.items():
            if name in self._conditions:
                text = text.replace(" = ", " KAN_ALIGNED = ", 1)
            condition = self._conditions.get(name)
            parts.append(f"#if {condition}\n{text}\n#endif" if condition else text)
        return "\n\n".join(parts) + "\n"
