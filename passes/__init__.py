"""Passes: each takes a graph and returns one."""

from kanc.passes.base import Pass, option, register_pass
from kanc.passes.compact import Compact, Gather, Slice
from kanc.passes.context import Context
from kanc.passes.cost import Cost
from kanc.passes.drop_dead import DropDead
from kanc.passes.drop_edges import DropEdges
from kanc.passes.drop_neurons import DropNeurons
from kanc.passes.drop_terms import DropTerms
from kanc.passes.harden import Harden
from kanc.passes.pipeline import Pipeline
from kanc.passes.quantize import Quantize
from kanc.passes.refit import Refit

__all__ = [
    "Compact",
    "Context",
    "Cost",
    "DropDead",
    "DropEdges",
    "DropNeurons",
    "DropTerms",
    "Gather",
    "Harden",
    "Pass",
    "Pipeline",
    "Quantize",
    "Refit",
    "Slice",
    "option",
    "register_pass",
]
