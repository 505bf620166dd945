"""`kanc passes`"""

from importlib import import_module
from typing import Annotated

from typer import Argument

from kanc.cli import flags
from kanc.cli.console import say, table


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

    from kanc import options
    from kanc.pipeline import spec
    from kanc.pipeline.base import REGISTRY

    import_module("kanc.passes")  # which registers them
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
