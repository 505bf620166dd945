"""The table of an HLS design's estimate, beside Vitis's figures where there are any."""

from typing import Any

from kanc.backends.base import Section
from kanc.ir.errors import warn

_COLUMNS = {
    "cycles": "cycles",
    "latency_us": "us",
    "dsp": "DSP",
    "bram18": "BRAM18",
    "uram": "URAM",
    "lut": "LUT",
}


def estimate_table(estimate: dict[str, Any], synthesis: dict[str, Any] | None) -> Section:
    def row(name: str, figures: dict[str, Any]) -> list[object]:
        values = ((key, figures.get(key)) for key in _COLUMNS)
        cells = [
            "" if v is None else f"{v:,.1f}" if key == "latency_us" else f"{v:,.0f}"
            for key, v in values
        ]
        return [name, figures.get("weights", ""), figures.get("lanes", ""), *cells]

    remarks = []
    rows = [row(layer["name"], layer) for layer in estimate["layers"]] + [
        row("in all, estimated", estimate)
    ]
    if synthesis is not None:
        timed = synthesis["cycles"] and synthesis["target_ns"]
        latency = synthesis["cycles"] * synthesis["target_ns"] / 1000 if timed else None
        rows.append(row("in all, by Vitis", synthesis | {"latency_us": latency}))
        remarks.append(
            f"Vitis's figures are from {synthesis['path']}; its clock estimate is "
            f"{synthesis['achieved_ns']} ns."
        )
        if synthesis["stale"]:
            warn("Vitis's report is older than the source, so it describes an earlier design")
    return Section(
        f"Hardware estimate for {estimate['part']} at {estimate['clock_ns']:g} ns (kanc has not "
        "synthesized it)",
        ["node", "weights", "lanes", *_COLUMNS.values()],
        [*rows, row("the part has", estimate["available"])],
        2,
        remarks,
    )
