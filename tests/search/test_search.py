import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import EXAMPLES
from graphs import assert_close, random_graph, rows_for
from references import Spline
from torch import nn

import kanc
from kanc.calibration.fidelity import Judge
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.file import to_bytes
from kanc.passes.search import recipe_for
from kanc.search import descent
from kanc.search.space import Space

NO_LIMIT = 1e6  # seconds, so that no test depends on the machine's speed


@pytest.fixture(autouse=True)
def _brief_distillations(monkeypatch):
    monkeypatch.setattr(descent, "_MOST_STEPS", 60)


@pytest.fixture(scope="module")
def regressor():
    torch.manual_seed(0)
    model = nn.Sequential(Spline(3, 8), Spline(8, 1))
    for layer in model:
        layer.spline_weight.data *= 0.1
    return kanc.trace(model, torch.ones(1, 3)), torch.rand(2, 1500, 3).numpy()


def test_a_classifier_keeps_its_budget_and_the_recipe_replays(cli, digits, train, accuracy):
    rows = np.load(EXAMPLES / "digits-test.npz")
    files = ["--data", EXAMPLES / "digits-train.npz", "--val", EXAMPLES / "digits-test.npz"]
    cli(
        "compile",
        EXAMPLES / "digits.pt",
        *files,
        "--max-drop",
        4,
        "--time",
        NO_LIMIT,
        "-o",
        "m.kanc",
        "--report",
        "r.json",
    )
    report = json.loads(Path("r.json").read_text())
    assert Path("m.kanc").stat().st_size < len(to_bytes(digits)) / 15
    assert accuracy("m.kanc") > accuracy(digits) - 4
    assert {trial["within"] for trial in report["frontier"]} == {True, False}
    assert (
        to_bytes(kanc.compile(digits, report["recipe"], train, val=rows))
        == Path("m.kanc").read_bytes()
    )


def test_a_regressor_keeps_its_budget_on_new_rows(regressor):
    source, (x, fresh) = regressor
    found, expected = (
        kanc.compile(source, data=x, max_drop=2, seconds=NO_LIMIT),
        interpret(source, fresh),
    )
    assert found.recipe
    assert np.sqrt(np.mean((interpret(found, fresh) - expected) ** 2)) < 0.02 * expected.std()


def test_an_impossible_budget_returns_the_source(regressor):
    source, (x, _) = regressor
    with pytest.warns(kanc.KancWarning, match="model is unchanged"):
        found = kanc.compile(source, data=x, max_drop=0, seconds=NO_LIMIT)
    assert to_bytes(replace(found, signature=source.signature)) == to_bytes(source)


@pytest.mark.slow
def test_a_size_is_met_or_refused(digits, train, accuracy, regressor):
    found = kanc.compile(digits, data=train, max_bytes=5000, seconds=NO_LIMIT)
    assert len(to_bytes(found)) <= 5000
    assert accuracy(found) > 93
    with pytest.raises(kanc.KancError, match="Allow more bytes"):
        kanc.compile(regressor[0], data=regressor[1][0], max_bytes=100, seconds=1e-3)


def test_too_few_rows_are_called_out(digits, train):
    with pytest.warns(kanc.KancWarning, match="too few to resolve"):
        kanc.compile(
            digits, data=train, val=(train["x"][:50], train["y"][:50]), max_drop=0.5, seconds=1e-3
        )


@pytest.mark.parametrize("seed", range(8))
def test_every_move_is_a_valid_smaller_recipe(seed):
    graph, rng = random_graph(seed), np.random.default_rng(seed)
    space = Space(graph)
    setting = space.whole
    for _ in range(25):
        moves = [new for _, new in space.moves(setting)] or [setting]
        setting = moves[rng.integers(len(moves))]
    small = kanc.compile(graph, str(kanc.Pipeline(recipe_for(space, setting))), rows_for(graph, 60))
    assert sum(op.weight.size * op.bits for op in small.layers.values()) < space.weight_bits(
        space.whole
    )


def test_the_three_ways_to_measure_a_drop():
    source = np.log([[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]] * 25)
    outputs, labels = source.copy(), np.array([0, 0, 1, 1] * 25)
    outputs[1::4] = outputs[1::4, ::-1]
    judge = Judge(source, labels, "classify")
    assert judge.drop(outputs, unseen=True).value == pytest.approx(25)
    assert judge.drop(outputs, unseen=False).value == pytest.approx(100 * (0.6 - 0.4) / 4)
    assert (
        Judge(source / 100, None, "classify").drop(outputs, False).method.endswith("disagreement")
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_page_draws_any_graph(cli, seed):
    graph = kanc.load(kanc.export(random_graph(seed), "m.kanc"))
    cli(
        "compile",
        "m.kanc",
        "--passes",
        f"harden:k=2:keep=0.5:base={seed % 2}" + ",compact" * (seed % 3 > 0),
        "--report",
        "r.html",
    )
    assert 0 < Path("r.html").read_text().count("<h3>") <= len(graph.layers)


def test_a_handful_of_rows_justifies_no_cut(regressor):
    source, (x, _) = regressor
    with pytest.warns(kanc.KancWarning, match="too few to bound"):
        found = kanc.compile(source, "harden,compact", x[:25])
    assert_close(interpret(found, x), interpret(source, x), 1e-9)


@pytest.mark.slow
def test_a_search_for_c_judges_integer_models_of_the_size_asked(cli):
    files = [
        "--data",
        EXAMPLES / "digits-train.npz",
        "--val",
        EXAMPLES / "digits-test.npz",
        "--passes",
        "harden:k=1",
    ]
    cli(
        "compile",
        EXAMPLES / "digits.pt",
        *files,
        "--max-bytes",
        14000,
        "--time",
        NO_LIMIT,
        "--target",
        "c",
        "-o",
        "m",
        "--report",
        "m/r.json",
    )
    report = json.loads(Path("m/r.json").read_text())
    assert report["recipe"].endswith(",act8")
    assert report["recipe"] in [f"harden:k=1,{trial['recipe']}" for trial in report["frontier"]]
    assert report["result"]["weight_bytes"] < 14000


def test_one_output_near_0_and_1_is_cut_at_a_half():
    labels = np.arange(200) % 2
    scores = (labels + np.random.default_rng(0).normal(0, 0.05, 200))[:, None]
    for outputs in (scores, 8 * scores - 4):
        assert Judge(outputs, labels, "classify").quality(outputs) == ("accuracy", 100)
