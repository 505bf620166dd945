"""`kanc run`, `kanc eval` and `kanc bench`"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from kanc.cli import flags, target_flags
from kanc.cli.console import say, table
from kanc.ir.errors import KancError, warn

if TYPE_CHECKING:
    from kanc.backends.runner import Runner

Artifact = Annotated[Path, Argument(metavar="ARTIFACT", help="What `kanc compile` wrote.")]


def _runner(ctx: Context, artifact: Path, threads: int | None) -> "Runner":
    from kanc.api.running import runner
    from kanc.backends.registry import to_read

    return runner(artifact, threads=threads, **target_flags.given(ctx, to_read(artifact)))


def run(
    ctx: Context,
    artifact: Artifact,
    inputs: Annotated[Path, Argument(metavar="INPUTS", help="Rows, in any data format.")],
    output: Annotated[Path, Option("--output", "-o", help="A .npy or .csv file for the outputs.")],
    label: flags.Label = None,
    threads: flags.Threads = None,
    plugin: flags.Plugins = None,
) -> None:
    """Run an artifact on a file of inputs."""
    import numpy as np

    from kanc.atomic import check_writable, staged
    from kanc.data import conform, read_data

    check_writable(output, (artifact, inputs))
    predict = _runner(ctx, artifact, threads)
    data = read_data(inputs, "test", predict.input_shape, label)
    x = conform(data.x, predict.input_shape, data.name)
    if len(missing := np.argwhere(~np.isfinite(x))):
        warn(
            f"row {missing[0, 0]} of {inputs} is the first with NaN or infinity; its outputs mean "
            "nothing"
        )
    y = predict(x)
    with staged(output) as scratch, scratch.open("wb") as file:
        if output.suffix.lower() == ".csv":
            np.savetxt(file, y.reshape(len(y), int(np.prod(y.shape[1:]))), "%.9g", ",")
        else:
            np.save(file, y)
    say(f"Wrote {output}: float32 {y.shape}")


def evaluate(
    ctx: Context,
    artifact: Artifact,
    data: Annotated[Path, Option(help="Rows with labels.", rich_help_panel=flags.DATA)],
    label: flags.Label = None,
    task: flags.TaskFlag = None,
    threads: flags.Threads = None,
    plugin: flags.Plugins = None,
) -> None:
    """Measure an artifact's accuracy, or its root mean square error."""
    from kanc.calibration.fidelity import Judge, infer_task
    from kanc.data import read_data
    from kanc.data.dataset import checked
    from kanc.reports.description import quality

    predict = _runner(ctx, artifact, threads)
    rows = checked(read_data(data, "test", predict.input_shape, label), predict.input_shape)
    outputs = predict(rows.x)
    found = Judge(outputs, rows.y, task.value if task else infer_task(outputs, rows.y)).quality(
        outputs
    )
    if found is None:
        raise KancError(f"{data} has no labels. Save them as y, or name their column with --label.")
    say(f"{found[0]} {quality(*found)} on {len(rows):,} rows")


def bench(
    ctx: Context,
    artifacts: Annotated[
        list[Path], Argument(metavar="ARTIFACT...", help="What `kanc compile` wrote.")
    ],
    batches: Annotated[str, Option("--batch", help="Batch sizes, between commas.")] = "1,32,1024",
    seconds: Annotated[float, Option(min=0.001, help="Time spent on each figure.")] = 1.0,
    threads: flags.Threads = None,
    plugin: flags.Plugins = None,
) -> None:
    """Time artifacts in turns, on random rows, and compare each with the first."""
    import numpy as np

    from kanc.api.timing import median_times
    from kanc.progress import track

    runners = {str(path): _runner(ctx, path, threads) for path in artifacts}
    rng, rows = np.random.default_rng(0), []
    for batch in track(flags.whole_numbers(batches, "--batch"), "timing"):
        calls = {
            name: partial(
                predict, rng.uniform(-1, 1, (batch, *predict.input_shape)).astype(np.float32)
            )
            for name, predict in runners.items()
        }
        times = median_times(calls, seconds)
        first = next(iter(times.values()))
        rows += [
            [name, batch, f"{time * 1e6:,.1f}", f"{batch / time:,.0f}", f"{first / time:.2f}x"]
            for name, time in times.items()
        ]
    table(["artifact", "batch", "median us", "rows/s", "speed"], rows)
