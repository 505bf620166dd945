"""Make the example: a spline KAN on the UCI digits, saved as efficient-kan saves its models.

The data is "Optical Recognition of Handwritten Digits" by E. Alpaydin and C. Kaynak (UCI Machine
Learning Repository, CC BY 4.0), as scikit-learn ships it.
"""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn


class SplineLayer(nn.Module):
    """Cubic B-splines by the Cox-de Boor recursion, beside a SiLU base."""

    grid: Tensor

    def __init__(self, inputs: int, outputs: int, intervals: int = 5) -> None:
        super().__init__()
        size = inputs**-0.5
        self.base_weight = nn.Parameter(torch.randn(outputs, inputs) * size)
        self.spline_weight = nn.Parameter(torch.randn(outputs, inputs, intervals + 3) * size / 10)
        knots = torch.arange(-3, intervals + 4) * 2 / intervals - 1
        self.register_buffer("grid", knots.repeat(inputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        point, knots = x[..., None], self.grid
        terms = ((knots[:, :-1] <= point) & (point < knots[:, 1:])).float()
        for degree in (1, 2, 3):
            ratio = (point - knots[:, :-degree]) / (knots[:, degree:] - knots[:, :-degree])
            terms = ratio[..., :-1] * terms[..., :-1] + (1 - ratio[..., 1:]) * terms[..., 1:]
        splines = F.linear(terms.flatten(-2), self.spline_weight.flatten(1))
        return F.linear(F.silu(x), self.base_weight) + splines


def build() -> nn.Module:
    return nn.Sequential(SplineLayer(64, 48), SplineLayer(48, 10))


def main() -> None:
    folder = Path(__file__).parent
    torch.manual_seed(0)
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels))
    x, y = torch.tensor(pixels / 8 - 1).float()[order], torch.tensor(labels)[order]
    train, test = slice(1300), slice(1300, None)
    model = build()
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.01)
    for _ in range(40):
        for batch in torch.randperm(1300).split(64):
            optimizer.zero_grad()
            F.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
    torch.save(model.state_dict(), folder / "digits.pt")
    for name, rows in (("train", train), ("test", test)):
        np.savez_compressed(folder / f"digits-{name}.npz", x=x[rows].numpy(), y=y[rows].numpy())
    print(f"test accuracy {(model(x[test]).argmax(1) == y[test]).float().mean():.2%}")


if __name__ == "__main__":
    main()
