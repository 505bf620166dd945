"""`kanc inspect`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kanc.cli import flags
from kanc.cli.console import say, table
from kanc.cli.summary import print_section
from kanc.ir.errors import KancError
from kanc.options import pairs

_LISTED = 100


def inspect(
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A checkpoint, or an artifact that kanc wrote.")
    ],
    print_ir: flags.PrintIr = False,
    input_shape: flags.InputShape = None,
    factory: flags.Factory = None,
    key: flags.Key = None,
    assume: flags.Assume = None,
    check: flags.Check = None,
    plugin: flags.Plugins = None,
    formulas: Annotated[
        bool, Option("--formulas", help="Print a small model as formulas, and nothing else.")
    ] = False,
) -> None:
    """Show a model's layers and what they cost."""
    from kanc.api.loading import load
    from kanc.backends.notes import NOTES
    from kanc.backends.registry import to_read
    from kanc.ir.arrays import show
    from kanc.ir.signature import Signature
    from kanc.reports.description import describe, layer_shape
    from kanc.reports.formulas import formulas as as_formulas

    flags.load_plugins(plugin)
    kind = to_read(model) if model.is_file() or (model / NOTES).is_file() else None
    if kind is not None and not kind.holds_graph:
        if print_ir or formulas:
            raise KancError(
                f"{model} no longer holds the IR. Inspect the checkpoint or a .kanc file."
            )
        found = kind.notes(model)
    else:
        shape, assumed = flags.shape(input_shape), pairs(assume or ())
        graph = load(model, input_shape=shape, model=factory, key=key, assume=assumed, check=check)
        if formulas:
            return say("\n".join(as_formulas(graph)).strip())
        found = describe(graph)
        if print_ir:
            say(f"{graph}\n")
    say(f"input {show(found['input_shape'])}, output {show(found['output_shape'])}")
    for heading, text in Signature.from_json(found.get("signature", {})).summary(_LISTED):
        say(f"{heading}: {text}")
    say()
    names = [[layer["name"], layer["family"], layer_shape(layer)] for layer in found["layers"]]
    rows = [
        [
            *name,
            f"{c['weights']:,}",
            f"{c['weight_bytes']:,}",
            f"{c['rho_struct']:.4f}",
            f"{c['rho_bit']:.4f}",
        ]
        for name, c in zip([*names, ["in all", "", ""]], [*found["layers"], found], strict=True)
    ]
    table(["layer", "family", "shape", "weights", "bytes", "rho_struct", "rho_bit"], rows, 3)
    for section in kind.describe(found, model) if kind and model.is_dir() else ():
        print_section(section)
    if found["recipe"]:
        say(f"\nRecipe: {found['recipe']}")
