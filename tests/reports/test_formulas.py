"""Formulas, run as Python, against the interpreter."""

import math

import numpy as np
import pytest
from graphs import assert_close, random_layer

import kanc
from kanc.frontends.value import Value
from kanc.ir import ops
from kanc.ir.bases.spline import bspline, even_knots
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.graph import Builder
from kanc.ir.layers import kan

FUNCTIONS = vars(math) | {
    "silu": lambda x: x / (1 + math.exp(-x)),
    "sigmoid": lambda x: 1 / (1 + math.exp(-x)),
    "relu": lambda x: max(x, 0),
}


def run(text, row, outputs):
    values = FUNCTIONS | {f"x{i}": float(x) for i, x in enumerate(row)}
    exec(text, values)
    return [values[f"y{o}"] for o in range(outputs)]


def printed(cli, graph, **options):
    return cli("inspect", kanc.export(graph, "m.kanc"), "--formulas", **options)


@pytest.mark.parametrize("seed", range(16))
def test_formulas_compute_the_model(cli, seed):
    rng = np.random.default_rng(seed)
    x = random_layer(rng, Value(Builder((3,))), 4).then(ops.affine(*rng.normal(size=(2, 4))))
    graph, rows = random_layer(rng, x, 2).finish(), rng.uniform(-1.5, 1.5, (40, 3))
    spec = ("", "harden:k=2:inputs=0.7,compact", "mix:k=2", "int4")[seed % 4]
    graph = kanc.compile(graph, spec, rows, task="regress")
    text = printed(cli, graph).stdout
    assert_close(np.array([run(text, row, 2) for row in rows]), interpret(graph, rows))


@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("even", [True, False])
def test_a_spline_is_a_polynomial_between_each_pair_of_knots(cli, order, even):
    rng = np.random.default_rng(order)
    knots = even_knots(4, order)
    knots = knots if even else knots + rng.uniform(-0.2, 0.2, knots.shape)
    layer = kan(bspline(knots, order), rng.normal(size=(1, 1, 4 + order)))
    graph, rows = Value(Builder((1,))).then(layer).finish(), rng.uniform(-3.5, 3.5, (200, 1))
    text = printed(cli, graph).stdout
    assert text.count(" <= x < ") == knots.size - 1
    assert_close(np.array([run(text, row, 1) for row in rows]), interpret(graph, rows))


def test_what_has_no_short_formula_is_refused(cli):
    wide, conv = kanc.nn.spline([100, 100]), kanc.nn.gram_conv((1, 4, 4), [2], 2)
    assert "up to 5,000 edges" in printed(cli, wide.to_graph(), fails=True).output
    assert "Use --print-ir" in printed(cli, conv.to_graph(), fails=True).output
