"""The table of an HLS design's estimate, beside Vitis's figures where there are any."""

from typing import Any

from kanc.cli.console import say, table
from kanc.ir.errors import warn

_COLUMNS = {
    "cycles": "cycles",
    "latency_us": "us",
    "dsp": "DSP",
    "bram18": "BRAM18",
    "uram": "URAM",
    "lut": "LUT",
}


def print_estimate(estimate: dict[str, Any], synthesis: dict[str, Any] | None = None) -> None:
    def row(name: str, figures: dict[str, Any]) -> list[object]:
        values = ((key, figures.get(key)) for key in _COLUMNS)
        cells = [
            "" if v is None else f"{v:,.1f}" if key == "latency_us" else f"{v:,.0f}"
            for key, v in values
        ]
        return [name, figures.get("weights", ""), figures.get("lanes", ""), *cells]

    say(
        f"\nEstimate for {estimate['part']} at {estimate['clock_ns']:g} ns (kanc has not "
        "synthesized it):\n"
    )
    rows = [row(layer["name"], layer) for layer in estimate["layers"]] + [
        row("in all, estimated", estimate)
    ]
    if synthesis is not None:
        timed = synthesis["cycles"] and synthesis["target_ns"]
        latency = synthesis["cycles"] * synthesis["target_ns"] / 1000 if timed else None
        rows.append(row("in all, by Vitis", synthesis | {"latency_us": latency}))
    table(
        ["node", "weights", "lanes", *_COLUMNS.values()],
        [*rows, row("the part has", estimate["available"])],
        2,
    )
    say()
    if synthesis is not None:
        say(
            f"Vitis's figures are from {synthesis['path']}; its clock estimate is "
            f"{synthesis['achieved_ns']} ns."
        )
        if synthesis["stale"]:
            warn("that report is older than the source, so it describes an earlier design")
