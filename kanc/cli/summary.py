"""The table that ends a compile."""

from typing import Any

from kanc.cli.console import say, table
from kanc.cli.hardware import print_estimate

_MOST_LAYERS = 12


def layer_shape(layer: dict[str, Any]) -> str:
    kernel = f" {layer['kernel']}" if layer["kernel"] else ""
    base = "" if layer["base"] else ", no base"
    terms = f", k={layer['terms']}{base}" if layer["terms"] else ""
    return f"{layer['inputs']} -> {layer['outputs']}{kernel}{terms}, {layer['type']}"


def quality(metric: str, value: float) -> str:
    return f"{value:.2f}%" if metric == "accuracy" else f"{value:.4g}"


def print_summary(report: dict[str, Any]) -> None:
    sides, measured, artifact = (
        (report["source"], report["result"]),
        report["measured"],
        report["artifact"],
    )
    before, after = (
        {layer["name"]: layer_shape(layer) for layer in side["layers"]} for side in sides
    )
    rows = [[name, shape, after.get(name, "removed")] for name, shape in before.items()]
    if len(rows) > _MOST_LAYERS:
        rows[_MOST_LAYERS - 2 : -1] = [[f"{len(rows) - _MOST_LAYERS + 1} more", "", ""]]
    for key, form in (
        ("weights", ","),
        ("weight_bytes", ","),
        ("rho_struct", ".4f"),
        ("rho_bit", ".4f"),
    ):
        rows.append([key.replace("t_by", "t by"), *(format(side[key], form) for side in sides)])
    if metric := measured.get("metric"):
        rows.append([metric, *(quality(metric, measured[side]) for side in ("source", "result"))])
    if measured:
        rows.append(
            ["output change", "", f"{measured['output_change_percent']:.2f}% of the spread"]
        )
    table(["", "before", "after"], rows)
    print_estimate(report["hls"]) if "hls" in report else say()
    if measured:
        say(f"Measured on {measured['rows']:,} rows: {measured['on']}.")
        if measured["task"] == "classify" and not measured["drop_method"].endswith("on labels"):
            say(
                f"Accuracy lost on new rows: {measured['drop']:.2f} points, "
                f"{measured['drop_method']}."
            )
    if report["recipe"]:
        say(f"Recipe: {report['recipe']}")
    error = artifact["error"]
    match = "exactly" if error == 0 else f"to {error or 0:.1e}"
    checked = "it was not run" if error is None else f"it matches the interpreter {match}"
    say(f"Wrote {artifact['path']} ({artifact['bytes']:,} bytes); {checked}.")
