"""The part, its clock, and what hardware is assumed to cost. docs/hls.md lists the assumptions."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from kanc.ir.errors import KancError

RESOURCES = ("dsp", "bram18", "uram", "lut")
DEFAULT_PART = "xczu7ev-ffvc1156-2-e"
UNCERTAINTY = 0.12
_PARTS = {
    "xczu7ev": (1728, 624, 96, 230_400),
    "xczu3eg": (360, 432, 0, 70_560),
    "xczu9eg": (2520, 1824, 0, 274_080),
    "xck26": (1248, 288, 64, 117_120),
    "xc7z020": (220, 280, 0, 53_200),
}

AXI_LATENCY = 64  # cycles before a transfer's first beat
AXI_EFFICIENCY = 0.85  # beats a cycle that DDR sustains
AXI_PORT = {"lut": 1500, "bram18": 8}
LOOP_CONTROL_LUT = 80

# Latency in cycles at 5 ns, DSP and LUT of each operation. Floats unless the name says otherwise.
_ADD, _MULTIPLY, _COMPARE = (4, 2, 220), (3, 3, 110), (2, 0, 100)
OPERATIONS = {
    **dict.fromkeys(("add", "sub"), _ADD),
    **dict.fromkeys(("mul", "square"), _MULTIPLY),
    **dict.fromkeys(("min", "max", "relu", "less", "sign"), _COMPARE),
    **dict.fromkeys(("neg", "abs", "where", "pow2", "select"), (0, 0, 32)),
    **dict.fromkeys(("log", "tan", "asin", "acos", "atan", "atanh"), (40, 14, 4000)),
    **dict.fromkeys(("floor", "round", "float to int"), (2, 0, 200)),
    "pow": (80, 28, 8000),
    "cube": (6, 6, 220),
    "ramp": (11, 5, 530),
    "distance": (4, 2, 252),
    "hat": (4, 0, 232),
    "div": (10, 0, 800),
    "sqrt": (10, 0, 450),
    "int to float": (4, 0, 200),
    "int multiply": (3, 1, 0),
    "int add": (1, 0, 24),
}
_BRAM_SHAPES = ((16384, 1), (8192, 2), (4096, 4), (2048, 9), (1024, 18), (512, 36))
_URAM_SHAPE = (4096, 72)


@dataclass(frozen=True)
class Device:
    part: str
    clock: float  # ns
    budget: float  # the share of each resource that the design may use
    available: Mapping[str, int]

    def limit(self, resource: str) -> int:
        return int(self.available[resource] * self.budget)

    def cycles(self, at_5_ns: float) -> int:
        """A latency, in cycles of this clock. A faster clock needs more pipeline stages."""
        return math.ceil(at_5_ns * max(1.0, 5 / self.clock))

    def memory(
        self, depth: int, width: int, writable: bool, ports: int = 1
    ) -> tuple[str, Counter[str]]:
        """Where one bank goes, and what it takes. URAM starts as zeros, so it is never ROM."""
        if depth <= 64 or depth * width <= 1024:
            return "lutram", Counter(lut=math.ceil(depth / 64) * width * (1 + writable) * ports)

        def blocks(shape: tuple[int, int]) -> int:
            return math.ceil(depth / shape[0]) * math.ceil(width / shape[1])

        bram = min(map(blocks, _BRAM_SHAPES if ports == 1 else _BRAM_SHAPES[:-1]))
        if writable and self.available["uram"] and bram > 7 * blocks(_URAM_SHAPE):
            return "uram", Counter(uram=blocks(_URAM_SHAPE))
        return "bram", Counter(bram18=bram)


def make_device(
    part: str = DEFAULT_PART,
    clock: float = 5.0,
    budget: float = 0.8,
    resources: Mapping[str, int | str] | None = None,
) -> Device:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{2,63}", part):
        raise KancError(f"{part!r} is not a part name. Give one such as {DEFAULT_PART}.")
    if not (1 <= clock <= 1000 and 0 < budget <= 1):
        raise KancError(
            "--clock is a period of 1 to 1000 ns, and --budget a share above 0 and up to 1"
        )
    known = next((sizes for name, sizes in _PARTS.items() if part.lower().startswith(name)), ())
    given = {**dict(zip(RESOURCES, known, strict=False)), **(resources or {})}
    if set(given) != set(RESOURCES) or not all(str(size).isdecimal() for size in given.values()):
        raise KancError(
            f"kanc needs the size of {part}. Pass --resources dsp=N,bram18=N,uram=N,lut=N, or use "
            f"a part of {', '.join(_PARTS)}."
        )
    return Device(part, float(clock), float(budget), {name: int(given[name]) for name in RESOURCES})
