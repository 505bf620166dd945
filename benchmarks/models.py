"""The models and data that the search is measured on."""

import argparse
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from common import CUTS, EXAMPLES, Workload, accuracy, outputs, read_splits
from speed import tiny_regressor
from stages import Stages

import kanc
from kanc.data import Dataset, read_data


@dataclass(frozen=True)
class Case:
    source: kanc.Graph
    train: Dataset
    test: Dataset

    @property
    def classifies(self) -> bool:
        return self.test.y.dtype.kind in "iu"

    def score(self, rows: Dataset) -> float:
        return accuracy(outputs(self.source, rows.x), rows)

    def loss(self, result: kanc.Graph, rows: Dataset) -> tuple[float, float]:
        """In points, or in percent of the worst output's spread; and its standard error."""
        before, after = (outputs(graph, rows.x) for graph in (self.source, result))
        if self.classifies:
            lost = 100.0 * (before.argmax(1) == rows.y) - 100.0 * (after.argmax(1) == rows.y)
            return lost.mean(), lost.std() / math.sqrt(len(lost))
        squares = np.square(100 * (after - before) / before.std(0))
        worst = squares[:, squares.mean(0).argmax()]
        value = math.sqrt(worst.mean())
        return value, worst.std() / math.sqrt(len(worst)) / (2 * value or 1)


def add_models(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--fashion", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--cifar", type=Path, nargs=3, metavar=("MODEL", "TRAIN", "TEST"))
    for name in ("--forecaster", "--bean"):
        parser.add_argument(name, type=Path, nargs=2, metavar=("MODEL", "DATA"))
    parser.add_argument("--keep", type=Path, help="a folder for the models that are trained here")
    return parser


def fashion(folder: Path, keep: Path | None) -> Case:
    """Fashion-MNIST (Xiao, Rasul and Vollgraf), and a spline model trained on all its rows."""
    raw = (
        read_data(folder / f"{split}-images-idx3-ubyte.gz", "train", None)
        for split in ("train", "t10k")
    )
    train, test = (Dataset((rows.x / np.float32(127.5)) - 1, rows.y) for rows in raw)
    stages = Stages(lambda *_: kanc.nn.spline([784, 256, 128, 10]).to_graph(), train, test, keep)
    return Case(stages.graph("fashion", 0, "train:cost=0:epochs=6:lr=0.05"), train, test)


def cases(args: argparse.Namespace, names: Iterable[str]) -> Iterator[tuple[str, Case]]:
    """A model whose files are not given is left out."""
    work = Workload(args)
    for name in names:
        torch.manual_seed(0)
        if name in CUTS:
            yield name, Case(work.model(name), work.train, work.test)
        elif name == "pykan":
            yield name, Case(*tiny_regressor())
        elif name == "digits":
            files = (EXAMPLES / f"digits-{split}.npz" for split in ("train", "test"))
            yield name, Case(kanc.load(EXAMPLES / "digits.pt"), *read_splits(*files))
        elif name == "fashion":
            if args.fashion.is_dir():
                yield name, fashion(args.fashion, args.keep)
        elif files := getattr(args, name):
            train, test = read_splits(*files[1:])
            yield name, Case(kanc.load(files[0], input_shape=train.x.shape[1:]), train, test)
