"""Read the report that Vitis leaves after synthesis."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from kanc.backends.hls.top import TOP
from kanc.ir.errors import KancError

_MAX_BYTES = 256 << 20
_AREA = {"dsp": ("DSP", "DSP48E"), "bram18": ("BRAM_18K",), "uram": ("URAM",), "lut": ("LUT",)}


def read_synthesis(folder: Path) -> dict[str, Any] | None:
    """The newest report under `folder`, with None for a figure that Vitis left undefined."""
    names = ("csynth.xml", f"{TOP}_csynth.xml")
    reports = [path for name in names for path in folder.rglob(name) if path.is_file()]
    if not reports:
        return None
    path = max(reports, key=lambda report: report.stat().st_mtime)
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ElementTree.ParseError(f"it is past {_MAX_BYTES >> 20} MiB")
        root = ElementTree.parse(path).getroot()
        if root.tag != "profile":
            raise ElementTree.ParseError("its root is not a profile")
    except (ElementTree.ParseError, OSError) as error:
        raise KancError(
            f"{path} is not a whole synthesis report ({error}). Run synthesis again."
        ) from None

    def number(*routes: str) -> float | None:
        for route in routes:
            try:
                return float((root.findtext(route) or "").replace("~", ""))
            except ValueError:
                continue
        return None

    return {
        "path": path,
        "stale": path.stat().st_mtime < (folder / "kan.cpp").stat().st_mtime,
        "cycles": number("PerformanceEstimates/SummaryOfOverallLatency/Worst-caseLatency"),
        "target_ns": number("UserAssignments/TargetClockPeriod"),
        "achieved_ns": number("PerformanceEstimates/SummaryOfTimingAnalysis/EstimatedClockPeriod"),
        **{
            name: number(*(f"AreaEstimates/Resources/{tag}" for tag in tags))
            for name, tags in _AREA.items()
        },
    }
