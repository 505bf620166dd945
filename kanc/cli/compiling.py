"""`kanc compile`"""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kanc.cli import flags
from kanc.cli.console import say
from kanc.cli.summary import print_summary

_FITTING, _TARGETS = "Fitting", flags.TARGETS


class Target(StrEnum):
    c = "c"
    hls = "hls"


def compile_model(
    model: Annotated[Path, Argument(metavar="MODEL", help="A checkpoint, or a .kanc file.")],
    passes: Annotated[
        str,
        Option(
            metavar="SPEC",
            help="Such as harden,compact,int4; see `kanc passes`. Without it, the conversion "
            "is exact.",
        ),
    ] = "",
    max_drop: Annotated[
        float | None,
        Option(
            metavar="POINTS",
            help="Search for the smallest model that loses at most this much accuracy (for a "
            "regressor, percent of the outputs' spread).",
        ),
    ] = None,
    max_bytes: Annotated[
        int | None,
        Option(help="Search for the most accurate model whose .kanc file is at most this large."),
    ] = None,
    seconds: Annotated[
        float | None,
        Option("--time", metavar="SECONDS", help="How long to search. By default, 420."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .onnx (the default), .pt2 or .kanc file.")
    ] = None,
    target: Annotated[Target | None, Option(help="Write a folder of source code.")] = None,
    report: Annotated[
        Path | None, Option(metavar="F.json|F.html", help="Also write a report.")
    ] = None,
    print_ir: flags.PrintIr = False,
    plugin: flags.Plugins = None,
    data: Annotated[
        Path | None,
        Option(help="Samples to fit on, with or without labels.", rich_help_panel=flags.DATA),
    ] = None,
    val: Annotated[
        Path | None,
        Option(
            help="Rows that the source never saw, to choose on. By default, a slice of --data.",
            rich_help_panel=flags.DATA,
        ),
    ] = None,
    evaluation: Annotated[
        Path | None,
        Option(
            "--eval",
            help="Rows to report on, never to fit or choose on.",
            rich_help_panel=flags.DATA,
        ),
    ] = None,
    label: flags.Label = None,
    task: flags.TaskFlag = None,
    input_shape: flags.InputShape = None,
    factory: flags.Factory = None,
    key: flags.Key = None,
    assume: flags.Assume = None,
    check: flags.Check = None,
    approximate: flags.Approximate = False,
    source: Annotated[
        Path | None,
        Option(
            help="The uncompressed model, when MODEL is an already compressed .kanc.",
            rich_help_panel=_FITTING,
        ),
    ] = None,
    rows: Annotated[
        int, Option(min=1, help="The most rows for a closed-form fit.", rich_help_panel=_FITTING)
    ] = 8192,
    seed: Annotated[
        int, Option(min=0, help="Seeds every random choice.", rich_help_panel=_FITTING)
    ] = 0,
    device: Annotated[
        str, Option(help="The torch device to fit on.", rich_help_panel=_FITTING)
    ] = "cpu",
    checkpoints: Annotated[
        Path | None,
        Option(
            help="The folder where training saves itself. By default, in the user's cache.",
            rich_help_panel=_FITTING,
        ),
    ] = None,
    prefix: Annotated[
        str | None,
        Option(
            help="Starts each C symbol. By default, the folder's name.", rich_help_panel=_TARGETS
        ),
    ] = None,
    weights: Annotated[
        str | None,
        Option(
            help="Where HLS weights live: onchip, ddr, or auto (by fit).", rich_help_panel=_TARGETS
        ),
    ] = None,
    part: Annotated[
        str | None, Option(help="The FPGA. By default, the ZCU104's.", rich_help_panel=_TARGETS)
    ] = None,
    resources: Annotated[
        str | None,
        Option(
            metavar="dsp=N,bram18=N,uram=N,lut=N", help="The part's size.", rich_help_panel=_TARGETS
        ),
    ] = None,
    clock: Annotated[
        float | None, Option(help="The period in ns. By default, 5.", rich_help_panel=_TARGETS)
    ] = None,
    budget: Annotated[
        float | None,
        Option(
            help="The share of each resource to use. By default, 0.8.", rich_help_panel=_TARGETS
        ),
    ] = None,
    vectors: Annotated[
        int | None,
        Option(
            min=1, help="Golden vectors for the testbench. By default, 8.", rich_help_panel=_TARGETS
        ),
    ] = None,
    ap_include: flags.ApInclude = None,
) -> None:
    """Compress a model with passes, and write it as an artifact."""
    from kanc.api import reports
    from kanc.api.compiling import with_search
    from kanc.api.exporting import Destination
    from kanc.api.loading import load
    from kanc.api.measuring import Comparison
    from kanc.atomic import check_writable, staged
    from kanc.calibration import ranks
    from kanc.data import load_for
    from kanc.data.dataset import warn_if_shared
    from kanc.passes.pipeline import make_context

    flags.load_plugins(plugin)
    pipeline = with_search(passes, max_drop, max_bytes, seconds)
    kind = target.value if target else None
    output = output or Path(f"{_stem(model)}_{kind}" if kind else f"{_stem(model)}.onnx")
    inputs = (model, data, val, evaluation, check, source)
    options = {
        "prefix": prefix,
        "weights": weights,
        "part": part,
        "resources": flags.pairs([resources]) if resources else None,
        "clock": clock,
        "budget": budget,
        "vectors": vectors,
        "ap_include": ap_include,
    }
    destination = Destination(output, kind, options, inputs)
    if report is not None:
        reports.check_name(report)
        if report.resolve().parent != output.resolve():
            check_writable(report, inputs)

    graph = load(
        model,
        input_shape=flags.shape(input_shape),
        model=factory,
        key=key,
        assume=flags.pairs(assume),
        check=check,
        approximate=approximate,
        data=data,
        label=label,
    )
    fitting = load_for(graph, data, "train", label) if data else None
    choosing = load_for(graph, val, "val", label) if val else None
    reporting = load_for(graph, evaluation, "test", label) if evaluation else None
    warn_if_shared({"--data": fitting, "--val": choosing, "--eval": reporting})
    context = make_context(
        graph,
        fitting,
        val=choosing,
        source=load(source, input_shape=graph.input_shape) if source else None,
        task=task.value if task else None,
        seed=seed,
        device=device,
        rows=rows,
        checkpoints=checkpoints,
    )
    comparison = Comparison(context, reporting)
    result = destination.prepare(
        destination.adapt(pipeline, context).apply(graph, context), context
    )
    if ranks.place()[0]:
        return
    with ExitStack() as outputs:
        scratch = outputs.enter_context(staged(output))
        artifact = destination.write(
            result, scratch, comparison.rows.x if len(comparison.rows) else None
        )
        built = artifact["error"] is not None and destination.kind in ("onnx", "pt2", "c")
        found = reports.collect(
            context, result, artifact, comparison.measure(result, scratch if built else None)
        )
        if report is not None:
            inside = report.resolve().is_relative_to(output.resolve())
            place = scratch / report.resolve().relative_to(output.resolve()) if inside else report
            reports.write(outputs.enter_context(staged(place)), found, context, result)
    if print_ir:
        say(f"{result}\n")
    print_summary(found)


def _stem(model: Path) -> str:
    name = model.resolve().name
    for end in (
        ".tar",
        ".pt",
        ".pth",
        ".ckpt",
        ".bin",
        ".pkl",
        ".safetensors",
        ".npz",
        ".kanc",
        "_state",
        "_config.yml",
    ):
        name = name.removesuffix(end) or name
    return name
