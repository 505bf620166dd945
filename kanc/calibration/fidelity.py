"""How far a model's outputs are from the source's, and from the labels."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kanc.ir.arrays import Array
from kanc.ir.errors import KancError

Task = Literal["classify", "regress"]

_CONFIDENT = 0.6  # mean top probability from which outputs are read as class scores
# Estimates without unseen labels run low, since the source is surer of its own training rows
# than of new ones. docs/passes.md explains both methods.
_ESTIMATE_MARGIN, _SHIFT_MARGIN = 1.5, 3.0
_DOUBTFUL_ROWS = 5


def class_labels(labels: Array | None, outputs: Array) -> Array | None:
    """`labels` as class numbers, or None where they are not classes of these outputs."""
    if labels is None or outputs.ndim != 2:
        return None
    classes, flat = outputs.shape[1], labels.reshape(len(labels), -1)
    if classes > 1 and flat.shape[1] == classes:
        one_hot = np.isin(flat, (0, 1)).all() and (flat.sum(1) == 1).all()
        return flat.argmax(1) if one_hot else None
    whole = flat.shape[1] == 1 and (flat == np.rint(flat)).all()
    fits = whole and flat.min() >= 0 and flat.max() < max(classes, 2)
    return flat[:, 0].astype(np.int64) if fits else None


def is_distribution(outputs: Array) -> bool:
    inside = outputs.min() >= 0 and outputs.max() <= 1
    return bool(inside and (outputs.shape[1] == 1 or np.allclose(outputs.sum(1), 1, atol=1e-3)))


def threshold(outputs: Array) -> float:
    """For a single output: 0.5 if it sits around 0 and 1, and 0 if it is a logit."""
    low, high = np.quantile(outputs, [0.1, 0.9])
    return 0.5 if low > -0.35 and high < 1.35 else 0.0


def probabilities(outputs: Array) -> Array:
    """[rows, classes], from probabilities, log-probabilities, logits or a single logit."""
    if outputs.shape[1] == 1 and threshold(outputs):
        return np.hstack([1 - outputs, outputs]).clip(0, 1)
    if is_distribution(outputs):
        return outputs
    logits = outputs if outputs.shape[1] > 1 else np.hstack([np.zeros_like(outputs), outputs])
    weights = np.exp(logits - logits.max(1, keepdims=True))
    return np.asarray(weights / weights.sum(1, keepdims=True))


def is_confident(outputs: Array) -> bool:
    """Whether softmax gives real probabilities. It does not after training on squared error."""
    return bool(probabilities(outputs).max(1).mean() >= _CONFIDENT)


def infer_task(outputs: Array, labels: Array | None) -> Task:
    """From the labels where there are any, else from how decided the outputs look."""
    if labels is not None:
        return "regress" if class_labels(labels, outputs) is None else "classify"
    if outputs.ndim != 2 or outputs.shape[1] == 1:
        return "regress"
    if is_distribution(outputs) or is_distribution(np.exp(outputs.clip(max=1))):
        return "classify"
    chances = probabilities(outputs)
    winners = np.bincount(chances.argmax(1), minlength=outputs.shape[1]) / len(outputs)
    # Two or three large regression outputs also look decided, but they do not move in opposition.
    centred = outputs - outputs.mean(0)
    opposed = outputs.shape[1] > 3 or centred.sum(1).var() < 0.5 * centred.var(0).sum()
    decided = chances.max(1).mean() >= max(_CONFIDENT, 0.5 + 0.7 / outputs.shape[1])
    return "classify" if decided and opposed and winners.max() < 0.95 else "regress"


@dataclass(frozen=True)
class Drop:
    """A loss against the source, in accuracy points or in percent of the outputs' spread."""

    value: float
    noise: float  # one standard error
    method: str
    bias: float = 1.0  # how much larger the true loss may be, for this method

    def bound(self, errors: float) -> float:
        return max(self.value, self.value * self.bias) + errors * self.noise


class Judge:
    """Compares outputs with the source's, on fixed rows."""

    def __init__(self, source: Array, labels: Array | None, task: Task) -> None:
        self.source, self.task = source, task
        self.classes = class_labels(labels, source) if task == "classify" else None
        self.targets = None
        if task == "classify" and source.ndim != 2:
            raise KancError(
                f"outputs of shape {source.shape[1:]} are no class scores. Use --task regress."
            )
        if labels is None:
            return
        if task == "regress" and labels.size == source.size:
            self.targets = labels.reshape(source.shape)
        elif self.classes is None:
            raise KancError(
                f"labels of shape {labels.shape[1:]}, from {labels.min():g} to {labels.max():g}, "
                f"do not fit outputs of shape {source.shape[1:]}. Give class numbers that start "
                "at 0, or one target for each output."
            )

    def choices(self, outputs: Array) -> Array:
        if outputs.shape[1] > 1:
            return np.asarray(outputs.argmax(1))
        return (outputs[:, 0] > threshold(self.source)).astype(np.int64)

    def quality(self, outputs: Array) -> tuple[str, float] | None:
        """Accuracy in percent, or the root mean square error, where there are labels."""
        if self.classes is not None:
            return "accuracy", 100 * float((self.choices(outputs) == self.classes).mean())
        if self.targets is not None:
            return "rmse", math.sqrt(np.square(outputs - self.targets, dtype=np.float64).mean())
        return None

    def change(self, outputs: Array) -> Drop:
        """The root mean square change, in percent of each output's standard deviation."""
        source = self.source.reshape(len(self.source), -1).astype(np.float64)
        variance = source.var(0) if len(source) > 1 else source[0] ** 2
        variance = variance.clip(min=max(1e-6 * variance.mean(), 1e-30))
        rows = (np.square(outputs.reshape(source.shape) - source) / variance).mean(1)
        value = math.sqrt(np.nan_to_num(rows.mean(), nan=np.inf))
        noise = _standard_error(rows) / (2 * value) if 0 < value < math.inf else 0.0
        return Drop(100 * value, 100 * noise, "measured against the source's outputs")

    def drop(self, outputs: Array, unseen: bool) -> Drop:
        """The loss, by the best method at hand. `unseen`: the source never trained on the rows."""
        if self.task == "regress":
            return self.change(outputs)
        before, after = self.choices(self.source), self.choices(outputs)
        chances, rows, bias = probabilities(self.source), np.arange(len(before)), 1.0
        calibrated = is_confident(self.source)
        if self.classes is not None and (unseen or not calibrated):
            losses = (before == self.classes).astype(float) - (after == self.classes)
            method = "measured on labels" + ("" if unseen else " that the source may have seen")
        elif calibrated and self.is_too_sure:
            losses = np.abs(probabilities(outputs) - chances).sum(1) / 2
            method = "estimated from the shift in class probabilities"
            return Drop(
                100 * float(losses.mean()), 100 * _standard_error(losses), method, _SHIFT_MARGIN
            )
        elif calibrated:
            losses = chances[rows, before] - chances[rows, after]
            method, bias = "estimated from the source's probabilities", _ESTIMATE_MARGIN
        else:
            losses, method = (before != after).astype(float), "bounded by top-1 disagreement"
        # Few or no changed rows do not show that none would change: allow for one more.
        noise = math.hypot(_standard_error(losses), 1 / len(losses))
        return Drop(100 * float(losses.mean()), 100 * noise, method, bias)

    @property
    def is_too_sure(self) -> bool:
        """Whether the source has these rows by heart, so that none is near enough to flip."""
        return bool((1 - probabilities(self.source).max(1)).sum() < _DOUBTFUL_ROWS)

    def describe(self, drop: Drop) -> str:
        unit = " points" if self.task == "classify" else "% of the outputs' spread"
        return f"{drop.value:.2f} ± {drop.noise:.2f}{unit} ({drop.method})"


def _standard_error(values: Array) -> float:
    return float(values.std()) / math.sqrt(len(values))


def row_errors(actual: Array, expected: Array) -> Array:
    """Each row's largest error, relative to its largest expected output or to 1 if that is more.

    Rows whose expected outputs are not finite in float32 have no error.
    """
    expected = expected.reshape(len(expected), -1).astype(np.float64)
    with np.errstate(all="ignore"):
        size = np.abs(expected).max(1).clip(min=1)
        errors = np.abs(actual.reshape(expected.shape) - expected).max(1) / size
    return np.where(size < 1e30, np.nan_to_num(errors, nan=np.inf), 0)
