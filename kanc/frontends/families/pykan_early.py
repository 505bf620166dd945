"""pykan before 0.2: a bias after each layer and, in 0.0, one flat row for each edge."""

from dataclasses import replace

import numpy as np

from kanc.frontends.families import family, pykan
from kanc.frontends.part import Part
from kanc.frontends.value import Value
from kanc.ir import ops
from kanc.ir.arrays import Array
from kanc.ir.bases.spline import bspline
from kanc.ir.expr import X, Y
from kanc.ir.layers import Kan, kan

_LIBRARY = replace(
    pykan.LIBRARY, classes={**pykan.LIBRARY.classes, "": "KAN", "biases.N": "nn.Linear"}
)


def _widths(part: Part) -> tuple[int, int]:
    depth = len(part.children["act_fun"].children)
    first, last = (part.tensor(f"symbolic_fun.{n}.mask", -1, -1) for n in (0, depth - 1))
    return first.shape[1], len(last)


@family("early pykan", "act_fun.0.coef", "biases.0.weight", widths=_widths, library=_LIBRARY)
def network(part: Part, x: Value) -> Value:
    prefix = f"{part.path}." if part.path else ""
    if "base_fun" in part.children:  # the network's own copy never runs
        part.children["base_fun"].read = True
    for depth in range(len(part.children["act_fun"].children)):
        x, layer = (
            x.within(f"{prefix}act_fun.{depth}"),
            part.children["act_fun"].children[str(depth)],
        )
        outputs, inputs = part.tensor(f"symbolic_fun.{depth}.mask", -1, -1).shape
        if layer.tensor("coef").ndim == 2:
            columns, splines = _flat_layer(layer, outputs, inputs)
        else:
            columns = np.arange(inputs)
            splines = pykan.spline_layer(layer, layer.activation("base_fun", "silu"))
        symbolic, offset = pykan.symbolic_layers(part, depth, (outputs, inputs))
        bias = part.tensor(f"biases.{depth}.weight", 1, outputs)[0] + offset
        seen = x if len(columns) == inputs else x.take(x.axis(-1), columns)
        total = seen.then(replace(splines, bias=bias))
        for name, edges in symbolic.items():
            total = total.then(ops.Pointwise("add", X + Y), x.then(edges, part=name), part="add")
        x = total
    return x


def _flat_layer(part: Part, outputs: int, inputs: int) -> tuple[Array, Kan]:
    """The layer, after the inputs that it reads. Row o * inputs + i holds edge (o, i)."""
    edges = outputs * inputs
    if not part.kind:
        part.assume("no edges are locked together, which is not saved (--model settles it)")
    shared = part.tensor("weight_sharing", edges).astype(int) if part.kind else np.arange(edges)
    mask, base, scale = (
        np.broadcast_to(part.tensor(key).ravel(), edges).reshape(outputs, inputs)
        for key in ("mask", "scale_base", "scale_sp")
    )
    grid = part.tensor("grid", edges, -1)[shared].reshape(outputs, inputs, -1)
    coef = part.tensor("coef", edges, -1)[shared].reshape(outputs, inputs, -1)
    coef, base, columns = coef * (scale * mask)[..., None], base * mask, np.arange(inputs)
    if (grid == grid[0]).all():
        grid = grid[0]
    else:  # each edge reads a copy of its input, on a grid of its own
        grid, columns = grid.reshape(edges, -1), np.tile(columns, outputs)
        own = np.eye(outputs).repeat(inputs, 1)
        coef, base, mask = (
            coef[:, columns] * own[..., None],
            base[:, columns] * own,
            mask[:, columns] * own,
        )
    order = coef.shape[2] - grid.shape[1] + 1
    step = (grid[:, -1:] - grid[:, :1]) / (grid.shape[1] - 1)
    for _ in range(order):  # in the grid's own precision, as pykan extends it
        grid = np.concatenate([grid[:, :1] - step, grid, grid[:, -1:] + step], 1)
    layer = kan(bspline(grid, order), coef, part.activation("base_fun", "silu"), base)
    return columns, layer.masked(mask[..., None] != 0)
