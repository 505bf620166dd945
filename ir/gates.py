"""Soft gates on the base, the branch and the terms of each edge."""

from dataclasses import dataclass

import numpy as np

from kanc.ir.arrays import Array, Record

RELAXATIONS = ("sigmoid", "concrete", "gumbel")
STRETCH = (-0.1, 1.1)  # of the hard-concrete gate (Louizos, Welling and Kingma, 2018)


@dataclass(frozen=True, eq=False)
class Gates(Record):
    """Gate logits.

    A gated layer's weights are stored with their gate values multiplied in. So only training,
    the scores and the cost read the gates, and every back end gets them folded away.
    """

    relaxation: str
    slot: Array  # [out, in, slots]: the base gate, where there is a base, then the term gates
    branch: Array  # [out, in]

    def value(self, logits: Array) -> Array:
        """Gate values outside training, where no noise is drawn."""
        soft = 0.5 + 0.5 * np.tanh(logits / 2)
        if self.relaxation == "concrete":
            return np.asarray((soft * (STRETCH[1] - STRETCH[0]) + STRETCH[0]).clip(0, 1))
        return (logits > 0).astype(np.float32) if self.relaxation == "gumbel" else soft
