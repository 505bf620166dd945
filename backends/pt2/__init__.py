"""The PyTorch back end: a program that `torch.export.load` opens without kanc."""

from kanc.backends.pt2.backend import Pt2

__all__ = ["Pt2"]
