"""The geometry of a convolution."""

import numpy as np

from kanc.ir.arrays import Array, Shape
from kanc.ir.layers import Kan


class Planes:
    """A convolution as two-dimensional, over zero-padded planes of features."""

    def __init__(self, layer: Kan, shape: Shape) -> None:
        window = layer.window
        assert window is not None

        def pair(values: Shape, missing: int) -> Shape:
            return (missing,) * (2 - len(values)) + tuple(values)

        self.size, self.kernel = pair(shape[1:], 1), pair(layer.kernel, 1)
        self.stride, self.dilation = pair(window.stride, 1), pair(window.dilation, 1)
        self.before, self.result = (
            pair(window.before, 0),
            pair(window.shape(shape[1:], layer.kernel), 1),
        )
        self.height, self.width = map(
            sum, zip(self.size, self.before, pair(window.after, 0), strict=True)
        )
        self.area = self.height * self.width
        self.corner = self.before[0] * self.width + self.before[1]
        self.is_padded = window.is_padded

    def offsets(self, count: int) -> Array:
        """[planes, taps]: where each feature of a window lies, from its first."""
        down, across = np.indices(self.kernel).reshape(2, -1) * np.array(self.dilation)[:, None]
        return np.asarray(
            np.arange(count)[:, None] * self.area + down * self.width + across, np.int32
        )
