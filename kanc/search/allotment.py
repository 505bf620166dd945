"""Share a cost or a loss among the layers, so that a byte buys as much in each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from kanc.ir.arrays import Array
from kanc.search.space import Setting, Space

_SWEEPS, _HALVINGS = 6, 16
_REACH = 40.0  # of the logarithm of the rate, on each side of its first guess


@dataclass(frozen=True)
class Allotment:
    setting: Setting
    cost: float
    loss: float  # predicted, before any distillation


class Allotter:
    """Minimizes loss + rate * cost one knob at a time, and bisects the rate."""

    def __init__(self, space: Space, losses: Mapping[str, Array]) -> None:
        self.space, self.losses = space, losses
        self.forms = {source: space.forms(source) for source in space.parts}
        self.charges = {
            name: np.stack([space.charges(name, form) for form in self.forms[source]])
            for source, names in space.parts.items()
            for name in names
        }
        self.sources = {name: source for source, names in space.parts.items() for name in names}
        self.touched = [
            [name for name in losses if space.reads[name][at] or space.writes[name][at]]
            for at in range(len(space.whole))
        ]
        self.whole = self._priced(dict.fromkeys(self.forms, 0), np.array(space.whole))
        worth = sum(float(curves[0, 0]) for curves in losses.values())
        self._guess = math.log(max(worth, 1e-100) / max(self.whole.cost, 1))
        self.least = self._at(self._guess + _REACH, None)

    def within_loss(self, loss: float) -> Allotment:
        """The cheapest, or else the closest."""
        found = self._near(lambda each: each.loss <= loss)
        return min(found, key=lambda each: (max(each.loss, loss), each.cost))

    def within_cost(self, cost: float) -> Allotment:
        """The closest to the source, or else the cheapest."""
        found = self._near(lambda each: each.cost > cost)
        return min(found, key=lambda each: (max(each.cost, cost), each.loss))

    def _near(self, is_mild: Callable[[Allotment], bool]) -> list[Allotment]:
        """A change of form is a jump, so the widths are then tuned for the forms on each side."""
        sides = self._bisect(is_mild, None)
        return [*sides, *(each for side in sides for each in self._bisect(is_mild, side.setting))]

    def _bisect(
        self, is_mild: Callable[[Allotment], bool], fixed: Setting | None
    ) -> list[Allotment]:
        low, high = self._guess - _REACH, self._guess + _REACH
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if is_mild(self._at(middle, fixed)) else (low, middle)
        return [self._at(low, fixed), self._at(high, fixed)]

    def _at(self, log_rate: float, fixed: Setting | None) -> Allotment:
        rate, widths = math.exp(log_rate), np.array(self.space.whole)
        chosen = {
            s: self.forms[s].index(form) for s, form in (fixed.forms if fixed else {}).items()
        }

        def total(name: str, form: int | slice, widths: Array) -> Array:
            loss, cost = self._terms(name, form, widths)
            return loss + rate * cost

        for _ in range(_SWEEPS):
            before = widths.copy()
            for source, names in () if fixed else self.space.parts.items():
                chosen[source] = int(np.argmin(sum(total(n, slice(None), widths) for n in names)))
            for stage, names in enumerate(self.touched):
                options = np.tile(widths, (len(self.space.widths(stage)), 1))
                options[:, stage] = self.space.widths(stage)[::-1]  # a tie goes to the widest
                totals = sum(total(name, chosen[self.sources[name]], options) for name in names)
                widths = options[np.argmin(totals)]
            if (widths == before).all():
                break
        return self._priced(chosen, widths)

    def _terms(self, name: str, form: int | slice, widths: Array) -> tuple[Array, Array]:
        """A layer's loss and cost, in several forms or at several `widths` [..., stages]."""
        sizes, curves = self.space.sizes(name, widths), self.losses[name]
        # A layer that reads only some of a stage's units may expect to lose part of one.
        kept = np.round(sizes[..., 1] * (curves.shape[1] - 1), 6)
        fewer, more = (curves[form, each(kept).astype(int)] for each in (np.floor, np.ceil))
        return fewer + (more - fewer) * (kept % 1), sizes @ self.charges[name][form].T

    def _priced(self, chosen: Mapping[str, int], widths: Array) -> Allotment:
        terms = [self._terms(name, chosen[source], widths) for name, source in self.sources.items()]
        forms = {source: self.forms[source][at] for source, at in chosen.items()}
        loss, cost = (float(sum(each[side] for each in terms)) for side in (0, 1))
        return Allotment(Setting(forms, tuple(widths.tolist())), cost, loss)
