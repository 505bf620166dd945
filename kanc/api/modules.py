"""`kanc.to_module` and `kanc.trainable`."""

from typing import TYPE_CHECKING

from kanc.ir.graph import Graph
from kanc.ir.verifier import verify

if TYPE_CHECKING:
    from torch import fx

    from kanc.training.model import Trainable


def to_module(graph: Graph) -> "fx.GraphModule":
    """The graph as a differentiable `torch.fx.GraphModule`."""
    from kanc.backends.pt2.program import to_module

    return to_module(verify(graph))


def trainable(graph: Graph) -> "Trainable":
    """The graph as a module for your own training loop, with `penalty()` and `to_graph()`."""
    from kanc.training.model import Trainable

    return Trainable(verify(graph))
