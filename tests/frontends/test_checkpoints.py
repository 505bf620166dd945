import argparse
import collections
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import references as ref
import safetensors.torch
import torch
from graphs import assert_close, matches
from torch import nn

import kanc


def saved(value, **options):
    torch.save(value, "model file.any", **options)
    return "model file.any"


@pytest.fixture
def model():
    return nn.Sequential(ref.Spline(5, 4), ref.Spline(4, 3, uneven=True))


DENSE = {
    **{
        f"spline{n}": lambda i, o, n=n: ref.Spline(i, o, order=n, uneven=n % 2 == 0)
        for n in range(6)
    },
    **{f"gram{n}": lambda i, o, n=n: ref.Gram(i, o, n) for n in (1, 3, 5)},
    "chebyshev": ref.Chebyshev,
    "chebyshev9": lambda i, o: ref.Chebyshev(i, o, 9),
    "fourier": ref.Fourier,
    "gaussian": ref.Gaussian,
    "relu": ref.ReluBumps,
    "relu10": lambda i, o: ref.ReluBumps(i, o, 10, 3),
    "wavelet": ref.Wavelet,
}


@pytest.mark.parametrize("family", DENSE)
@pytest.mark.parametrize("whole", [False, True])
def test_every_dense_family(family, whole):
    model = ref.settled(nn.Sequential(DENSE[family](5, 6), DENSE[family](6, 4)))
    matches(kanc.load(saved(model if whole else model.state_dict())), model)


@pytest.mark.parametrize("wavelet", ["morlet", "dog", "meyer", "shannon"])
def test_other_wavelets_show_in_a_pickle_or_by_flag(wavelet):
    model = ref.settled(ref.Wavelet(5, 3, wavelet))
    matches(kanc.load(saved(model)), model)
    matches(kanc.load(saved(model.state_dict()), assume={"wavelet": wavelet}), model)


CONVOLUTIONAL = [
    (
        lambda: [ref.GramConv(2, 4, 6, 2, stride=2, padding=1), nn.AdaptiveAvgPool2d((2, 3))],
        (4, 9, 8),
    ),
    (
        lambda: [
            ref.GramConv(1, 2, 4, norm=nn.InstanceNorm1d, dilation=2, padding=3),
            nn.MaxPool1d(3, 2, 1),
        ],
        (2, 11),
    ),
    (
        lambda: [
            ref.SplineConv(2, 2, 4, 2, padding="same"),
            nn.AvgPool2d(3, 2, 1, ceil_mode=True),
            nn.Flatten(),
        ],
        (2, 6, 7),
    ),
    (
        lambda: [
            ref.SplineConv(1, 3, 4, norm=nn.BatchNorm1d, stride=2),
            nn.Dropout(),
            nn.Softmax(1),
        ],
        (3, 12),
    ),
    (
        lambda: [
            nn.Conv2d(1, 2, 3, padding=1, padding_mode="reflect"),
            nn.GroupNorm(1, 2),
            nn.ELU(0.5),
            ref.UnfoldedConv(2, 3),
        ],
        (1, 6, 5),
    ),
]


@pytest.mark.parametrize(("layers", "shape"), CONVOLUTIONAL)
def test_convolutions_pickled_and_live(layers, shape):
    model = ref.settled(nn.Sequential(*layers()))
    matches(kanc.load(saved(model), input_shape=shape), model)
    matches(kanc.trace(model, torch.randn(1, *shape)), model)
    with pytest.raises(kanc.KancError, match="--input-shape"):
        kanc.load(saved(model))
    with pytest.raises(kanc.KancError, match=r"convolution.*--model"):
        kanc.load(saved(model.state_dict()), input_shape=shape)
    matches(
        kanc.load(saved(model.state_dict()), input_shape=shape, model=nn.Sequential(*layers())),
        model,
    )


def prefixed(state, prefix):
    return {prefix + key: value for key, value in state.items()}


def optimizer_state(model):
    optimizer = torch.optim.Adam(model.parameters())
    model(torch.randn(2, 5)).sum().backward()
    optimizer.step()
    return optimizer.state_dict()


WAYS = {
    "nested": lambda m: saved(
        {
            "o": optimizer_state(m),
            "model": m.state_dict(),
            "best": np.float64(1),
            "curve": np.ones((3, 2)),
        }
    ),
    "lightning": lambda m: saved(
        {
            "state_dict": prefixed(m.state_dict(), "net."),
            "hyper_parameters": argparse.Namespace(p=Path(), d=collections.defaultdict(list)),
        }
    ),
    "wrappers": lambda m: saved(prefixed(m.state_dict(), "module._orig_mod.")),
    "parallel module": lambda m: saved(nn.DataParallel(m)),
    "tuple": lambda m: saved((3, m.state_dict())),
    "parameters": lambda m: saved(m.state_dict(keep_vars=True)),
    "legacy": lambda m: saved(m.state_dict(), _use_new_zipfile_serialization=False),
    "legacy module": lambda m: saved(m, _use_new_zipfile_serialization=False),
    "protocol 5": lambda m: saved({"net": m, "curve": np.ones(3)}, pickle_protocol=5),
    "plain pickle": lambda m: Path("m").write_bytes(pickle.dumps(m.state_dict())) and "m",
    "safetensors": lambda m: safetensors.torch.save_file(m.state_dict(), "m") or "m",
}


@pytest.mark.parametrize("way", WAYS)
def test_ways_of_saving(model, way):
    matches(kanc.load(WAYS[way](model)), model)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("way", ["wrappers", "legacy", "safetensors"])
def test_other_float_types(model, dtype, way):
    model = model[:1]
    matches(kanc.load(WAYS[way](model.to(dtype))), model.float())


def test_a_checkpoint_saved_on_cuda(model, monkeypatch):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda _: "cuda:0")
    path = saved(model.state_dict())
    assert b"cuda:0" in Path(path).read_bytes()
    matches(kanc.load(path), model)


def test_safetensors_keys_are_ordered_as_numbers():
    model = nn.Sequential(*(ref.Spline(3, 3) for _ in range(12)))
    matches(kanc.load(WAYS["safetensors"](model)), model)


def named(**layers):
    return ref.settled(nn.Sequential(collections.OrderedDict(layers)))


@pytest.mark.parametrize("way", ["wrappers", "safetensors"])
def test_named_layers_find_their_order(way):
    for model in (
        named(
            kan1=ref.Chebyshev(5, 4),
            ln1=nn.LayerNorm(4),
            kan2=ref.Chebyshev(4, 4),
            ln2=nn.LayerNorm(4),
            kan3=ref.Chebyshev(4, 2),
        ),
        named(stem=ref.Spline(5, 4), head=ref.Spline(4, 2)),
    ):
        matches(kanc.load(WAYS[way](model)), model)


def test_an_open_question_is_refused_until_it_is_settled():
    encoder = named(encoder=ref.Spline(5, 2), decoder=ref.Spline(2, 5))
    with pytest.raises(kanc.KancError, match="more than one order"):
        kanc.load(WAYS["safetensors"](encoder))
    for between, settles in ((nn.Dropout(), True), (nn.Tanh(), False)):
        model, x = (
            nn.Sequential(ref.Spline(5, 4), between, ref.Spline(4, 3)).eval(),
            torch.randn(9, 5),
        )
        path = saved(model.state_dict())
        with pytest.raises(
            kanc.KancError, match=r"module 1 has no weights.*--model.*forward=chain"
        ):
            kanc.load(path)
        if settles:
            matches(kanc.load(path, assume={"forward": "chain"}), model)
            matches(kanc.load(path, check=(x, model(x))), model)
        else:
            with pytest.raises(kanc.KancError, match="does not match"):
                kanc.load(path, check=(x, model(x)))


def test_assumptions_are_printed_and_can_be_replaced(caplog):
    model = ref.Spline(3, 2, activation=nn.GELU)
    kanc.load(saved(model.state_dict()))
    assert "the activation is silu" in caplog.text
    matches(kanc.load(saved(model.state_dict()), assume={"activation": "gelu"}), model)


def test_several_models_need_a_key(model):
    path = saved({"teacher": ref.Spline(5, 3).state_dict(), "student": model.state_dict()})
    with pytest.raises(kanc.KancError, match=r"teacher, student.*--key"):
        kanc.load(path)
    matches(kanc.load(path, key="student"), model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": torch.ones(1)}, "does with temperature"),
        ({"0.extra": torch.ones(4)}, r"does with 0\.extra"),
        ({"1.base_weight": torch.full((3, 4), torch.nan)}, r"1\.base_weight holds NaN"),
        ({"1.grid": torch.zeros(4, 12)}, "knots repeat"),
        ({"1.grid": -torch.arange(12.0).repeat(4, 1)}, "not in ascending order"),
        ({"1.spline_scaler": torch.ones(2, 2)}, r"1\.spline_scaler has shape"),
        ({"0.base_weight": torch.zeros(1).expand(10**6, 10**6)}, "past|more than the limit"),
    ],
)
def test_a_strange_tensor_is_named(model, change, message):
    with pytest.raises(kanc.KancError, match=message):
        kanc.load(saved(model.state_dict() | change))


class Hostile:
    def __reduce__(self):
        return exec, ("open('ran', 'w').close()",)


@pytest.mark.parametrize(
    "options", [{}, {"_use_new_zipfile_serialization": False}, {"pickle_protocol": 4}]
)
def test_a_hostile_pickle_runs_nothing(model, options):
    model.note = Hostile()
    for content in (model, {"model": model.state_dict(), "note": Hostile()}):
        matches(kanc.load(saved(content, **options)), model)
    for read in (
        kanc.load,
        lambda path: kanc.compile(kanc.trace(model, torch.ones(1, 5)), data=path),
    ):
        with pytest.raises(kanc.KancError):
            read(saved(Hostile(), **options))
    assert not Path("ran").exists()
    torch.load(saved(Hostile()), weights_only=False)
    assert Path("ran").exists()  # so the file was hostile indeed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"hello", "not a checkpoint"),
        (b"\x80\x02" + b"]" * 5000 + b"a" * 4999 + b".", "levels deep"),
        (b"\x80\x02})" + b"\x85" * 500_000 + b"Ns.", "levels deep"),
        (b"\x80\x02Nr\xff\xff\xff\xff.", "damaged"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_checkpoint(content, message):
    Path("m.pt").write_bytes(content)
    with pytest.raises(kanc.KancError, match=message):
        kanc.load("m.pt")


@pytest.mark.parametrize("way", ["parallel module", "legacy", "safetensors"])
def test_a_cut_file_is_refused(model, way):
    data = Path(WAYS[way](model)).read_bytes()
    for size in np.linspace(20, len(data) - 1, 25).astype(int):
        Path("cut").write_bytes(data[:size])
        with pytest.raises(kanc.KancError, match="truncated"):
            kanc.load("cut")


def test_a_mangled_pickle_loads_or_is_refused(model):
    rng, outcomes = np.random.default_rng(0), set()
    with zipfile.ZipFile(saved(model)) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    for _ in range(300):
        with zipfile.ZipFile("m.pt", "w") as archive:
            for name, data in entries.items():
                data = bytearray(data)
                if name.endswith("data.pkl"):
                    data[rng.integers(len(data))] = rng.integers(256)
                archive.writestr(name, data)
        try:
            outcomes.add(kanc.load("m.pt").output_shape)
        except kanc.KancError:
            outcomes.add("refused")
    assert {(3,), "refused"} <= outcomes


def test_a_huge_file_is_refused_unread():
    with Path("m.pt").open("wb") as file:
        file.truncate(9 << 30)
    with pytest.raises(kanc.KancError, match="past the limit of 8 GiB"):
        kanc.load("m.pt")


def test_entries_that_only_look_like_something_else(model):
    matches(kanc.load(saved({"optimal_model": model.state_dict()})), model)
    matches(
        kanc.load(
            saved(prefixed(model.state_dict(), "net.") | {"criterion.weight": torch.ones(3)})
        ),
        model,
    )
    with pytest.raises(kanc.KancError, match="more than one order"):
        kanc.load(saved(named(b=ref.Spline(4, 4), a=ref.Spline(4, 4)).state_dict()))


def test_a_factory_must_agree_with_a_pickle_and_may_tie_weights():
    with pytest.raises(kanc.KancError, match="GELU in the checkpoint, but SiLU"):
        kanc.load(saved(ref.Spline(3, 2, activation=nn.GELU)), model=ref.Spline(3, 2))
    twice, other = (nn.Sequential(*[ref.Spline(3, 3)] * 2) for _ in range(2))
    safetensors.torch.save_model(twice, "m")
    matches(kanc.load("m", model=other), twice)
    matches(kanc.load("m"), twice)


def test_a_trained_base_shows_that_a_wavelet_layer_uses_it():
    model, x = ref.Wavelet(5, 3).eval(), torch.randn(9, 5)
    model.weight1.data *= 3
    expected = model(x) + nn.SiLU()(x) @ model.weight1.T
    assert_close(kanc.runner(kanc.load(saved(model.state_dict())))(x), expected.detach().numpy())
