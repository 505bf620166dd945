"""From a recorded torch.fx graph to the IR."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
from torch import Tensor, fx

from kanc.frontends.tracing.movement import MOVES, move, reshaped
from kanc.frontends.tracing.operations import OPERATIONS
from kanc.frontends.tracing.recorder import TraceError
from kanc.frontends.value import Value
from kanc.ir.errors import KancError, log
from kanc.ir.graph import Builder, Graph

Leaf = Callable[[Value], Value]


def lower(recorded: fx.Graph, leaves: Mapping[str, Leaf]) -> Graph:
    start, *steps, end = recorded.nodes
    batch, *shape = start.meta["value"].shape
    flow = nx.DiGraph(
        [(source, node) for node in recorded.nodes for source in node.all_input_nodes]
    )
    needed = nx.ancestors(flow, end)
    values: dict[fx.Node, Any] = {start: Value(Builder(tuple(shape)))}
    for node in steps:
        if node not in needed:
            continue
        try:
            values[node] = _lower(node, values, leaves, batch)
        except KancError as error:
            raise TraceError(str(error), node.meta["modules"], node.meta["line"]) from None
    output: Value = values[end.args[0]]
    if output.folded:
        log.warning(
            "assumed: each row's outputs, which the model joins along axis 0, form rows of "
            f"{output.shape}"
        )
    return output.finish()


def _lower(
    node: fx.Node, values: Mapping[fx.Node, Any], leaves: Mapping[str, Leaf], batch: int
) -> Any:
    name = str(getattr(node.target, "__name__", node.target))
    scope = node.meta["modules"][-1]
    if node.op != "call_module":
        name = name.strip("_")
        scope = scope if node.meta["in_torch"] and scope else f"{scope}.{name}".lstrip(".")

    def convert(item: Any) -> Any:
        if isinstance(item, fx.Node):
            return (
                values[item].within(scope or "model")
                if isinstance(values[item], Value)
                else values[item]
            )
        return item.detach().numpy() if isinstance(item, Tensor) else item

    args: Any = fx.node.map_aggregate(node.args, convert)
    kwargs: Any = fx.node.map_aggregate(node.kwargs, convert)
    result = node.meta["value"]
    if node.op == "call_module":
        x = next(iter([*args, *kwargs.values()]))
        if not isinstance(x, Value) or _has_settings(node):
            raise KancError(
                "a KAN layer is called with more than its input. Leave its other arguments at "
                "their defaults."
            )
        first = result if isinstance(result, Tensor) else result[0]
        y = reshaped(leaves[name](x), tuple(first.shape), batch)
        return y if first is result else (y,)
    if name == "part":
        if args[1] >= len(args[0]):
            raise KancError("only the first result of this call is supported")
        return args[0][args[1]]
    if name in MOVES:
        return move(node, name, args[0], batch)
    if name not in OPERATIONS:
        raise KancError(
            f"{name} is not a supported operation. Rewrite it with those in docs/models.md, or, "
            "if this is a KAN layer, pass --approximate with data."
        )
    kwargs = {
        {"axis": "dim", "keepdims": "keepdim"}.get(k, k): v
        for k, v in kwargs.items()
        if k != "inplace"
    }
    try:
        y = OPERATIONS[name](*args, **kwargs)
    except (AttributeError, TypeError, ValueError):
        raise KancError(
            f"{name} is not supported with these arguments. Weights must not depend on the input."
        ) from None
    if isinstance(result, Tensor):
        return reshaped(y, tuple(result.shape), batch)
    return (reshaped(y, tuple(result[0].shape), batch),)


def _has_settings(node: fx.Node) -> bool:
    """Whether a call gives any argument but the first a value other than its default."""
    signature = inspect.signature(node.meta["run"])
    _, *given = signature.bind(*node.args, **node.kwargs).arguments.items()
    return any(value != signature.parameters[name].default for name, value in given)
