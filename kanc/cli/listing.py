"""`kanc inspect` and `kanc passes`"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from kanc.cli import flags
from kanc.cli.console import say, table
from kanc.cli.hardware import print_estimate
from kanc.ir.errors import KancError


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
) -> None:
    """Show a model's layers and what they cost."""
    from kanc.api.description import describe, layer_shape
    from kanc.api.loading import load
    from kanc.api.running import NOTES, kind_of, read_notes
    from kanc.ir.arrays import show

    kind = kind_of(model) if model.is_file() or (model / NOTES).is_file() else None
    if kind not in (None, "kanc"):
        if print_ir:
            raise KancError(
                f"{model} no longer holds the IR. Inspect the checkpoint or a .kanc file."
            )
        found = read_notes(model, str(kind))
    else:
        shape, assumed = flags.shape(input_shape), flags.pairs(assume)
        graph = load(model, input_shape=shape, model=factory, key=key, assume=assumed, check=check)
        found = describe(graph)
        if print_ir:
            say(f"{graph}\n")
    say(f"input {show(found['input_shape'])}, output {show(found['output_shape'])}\n")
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
    if "hls" in found:
        from kanc.backends.hls.synthesis import read_synthesis

        print_estimate(found["hls"], read_synthesis(model))
    if found["recipe"]:
        say(f"\nRecipe: {found['recipe']}")


def passes(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="A pass, to see its options.")
    ] = None,
    plugin: flags.Plugins = None,
) -> None:
    """List the passes, or one pass's options."""
    import typing
    from dataclasses import MISSING, fields
    from inspect import getdoc

    from kanc.passes import options, spec
    from kanc.passes.base import REGISTRY

    flags.load_plugins(plugin)
    spec.load_plugins()
    if name is None:
        names: dict[type, list[str]] = {}
        for alias, (kind, _) in sorted(REGISTRY.items()):
            names.setdefault(kind, []).append(alias)
        rows = [[", ".join(names[kind]), (getdoc(kind) or "").partition("\n")[0]] for kind in names]
        table(["pass", "what it does"], rows, 2)
        say("\nJoin passes with commas, and options with colons: harden:k=4:keep=0.5,compact,int4")
        return
    kind, fixed = spec.lookup(name)
    say(f"{name}: {getdoc(kind)}\n")
    hints = typing.get_type_hints(kind)
    rows = [
        [
            item.name,
            "" if item.default is None or item.default is MISSING else options.spell(item.default),
            item.metadata.get("help", ""),
            options.describe(hints[item.name]),
        ]
        for item in fields(kind)
        if item.name not in fixed
    ]
    if rows:
        table(["option", "default", "meaning", "takes"], rows, 4)
    else:
        say("It takes no options.")
