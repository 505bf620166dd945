"""Small models with tables to match, as their owners would have them."""

import csv
from pathlib import Path

import numpy as np

from kanc.frontends.value import Value
from kanc.ir.bases.spline import bspline, even_knots
from kanc.ir.evaluators.float64 import features
from kanc.ir.expr import X
from kanc.ir.graph import Builder
from kanc.ir.layers import kan

COLUMNS = ["T", "pressure", "Größe"]
GRADES = np.array(["low", "medium", "high"])


def scaled_rows(count=400, seed=0):
    x = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return (x - x.mean(0)) / x.std(0)


def raw(x):
    return x * [15, 2000, 0.01] + [300, 1e5, 0.2]


def signal(x):
    return x[:, 0] + np.sin(x[:, 1]) + 0.3 * x[:, 2] ** 2 - 0.3


def grades(x):
    return np.digitize(signal(x), [-0.6, 0.6])


def fitted(function):
    """One spline layer, fitted by least squares to `function` of scaled rows."""
    x, basis = scaled_rows(2000, 9), bspline(even_knots(5, 3, -2, 2), 3)
    design = features(kan(basis, np.zeros((1, 3, 8)), X, np.zeros((1, 3))), x).reshape(len(x), -1)
    design, y = design - design.mean(0), function(x).reshape(len(x), -1)
    weight = np.linalg.solve(design.T @ design + 1e-3 * np.eye(27), design.T @ y).T.reshape(
        -1, 3, 9
    )
    layer = kan(basis, weight[..., 1:], X, weight[..., 0])
    bias = y.mean(0) - np.einsum("nis,ois->o", features(layer, x), weight) / len(x)
    return Value(Builder((3,))).then(layer.with_values(weight, bias)).finish()


def grader():
    return fitted(lambda x: 8 * np.stack([-signal(x) - 0.6, 0 * x[:, 0], signal(x) - 0.6], 1))


def write(name, header, *columns):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([*[header] * bool(header), *zip(*columns, strict=True)])
    return name


def read(text):
    return list(csv.reader(text.splitlines()))
