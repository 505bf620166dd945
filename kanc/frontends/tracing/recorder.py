"""Record a forward pass as a torch.fx graph, running each operation as it is recorded.

Shapes are then plain numbers, so `if x.dim() == 4`, `len(x)` and loops over an axis all trace,
which they do not under `torch.fx.symbolic_trace`. Only a branch on a tensor's values cannot.
"""

import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor, fx, nn

from kanc.ir.errors import KancError

_METADATA = {"shape", "ndim", "dtype", "device", "is_cuda", "requires_grad", "size", "dim", "numel"}
_METADATA |= {
    "ndimension",
    "is_floating_point",
    "is_contiguous",
    "new_zeros",
    "new_ones",
    "new_full",
}
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "numel", "is_floating_point"}
_MODELLED_ON = {"type_as", "to", "expand_as", "view_as", "reshape_as"}  # another tensor
_ASSIGNS = (
    "it assigns into a tensor, which is not supported. Use torch.cat or torch.stack, or, if this "
    "is a KAN layer, pass --approximate with data."
)
_LIBRARY_FOLDERS = (Path(torch.__file__).parent, Path(__file__).parent)


class TraceError(KancError):
    def __init__(self, problem: str, modules: tuple[str, ...], line: str) -> None:
        where = (
            ""
            if modules[-1] and problem.startswith(modules[-1])
            else f"{modules[-1] or 'the model'}: "
        )
        super().__init__(f"{where}{problem}\n  at {line}")
        self.modules = modules  # the paths of the modules that were running, outermost first


class _Recorder(fx.proxy.GraphAppendingTracer):
    def __init__(self, module: nn.Module) -> None:
        super().__init__(fx.Graph())
        self.root_module = module
        self.modules: list[str] = []

    def refuse(self, problem: str, frames: traceback.StackSummary | None = None) -> NoReturn:
        raise TraceError(problem, tuple(self.modules) or ("",), _source_line(frames))

    def call(self, kind: str, target: Any, run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        real = fx.node.map_aggregate(
            (args, kwargs), lambda a: a.real if isinstance(a, _Traced) else a
        )
        result = run(*real[0], **real[1])
        name = getattr(target, "__name__", target)
        if name in _SHAPE_ONLY or (name in _MODELLED_ON and not isinstance(args[0], _Traced)):
            return result
        nodes = fx.node.map_aggregate(
            (args, kwargs), lambda a: a.node if isinstance(a, _Traced) else a
        )
        node = self.graph.create_node(
            kind, target, tuple(nodes[0]), dict(nodes[1]), f"n{len(self.graph.nodes)}"
        )
        node.meta.update(
            modules=tuple(self.modules) or ("",), line=_source_line(), value=result, run=run
        )
        node.meta["in_torch"] = type(
            self.root_module.get_submodule(node.meta["modules"][-1])
        ).__module__.startswith("torch.nn.")
        if isinstance(result, tuple | list):
            parts = [self.wrap(node, part, index) for index, part in enumerate(result)]
            return type(result)(parts)
        if result is None:
            self.refuse(_ASSIGNS)
        if not isinstance(result, Tensor):
            self.refuse(
                f"{getattr(target, '__name__', target)} takes numbers out of a tensor, which a "
                "graph cannot do"
            )
        node.meta["shape"] = result.shape  # a later operation in place may change it
        if args and isinstance(args[0], _Traced) and result is args[0].real:  # in place
            args[0].node = node
            return args[0]
        return _Traced(node, self, result)

    def wrap(self, source: fx.Node, part: Tensor, index: int) -> "_Traced":
        node = self.graph.create_node("call_method", "part", (source, index))
        node.meta.update(source.meta, value=part, shape=part.shape)
        return _Traced(node, self, part)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any
    ) -> Any:
        def method(receiver: Any, *rest: Any, **named: Any) -> Any:
            return getattr(receiver, target)(*rest, **named)

        return self.call(kind, target, method if kind == "call_method" else target, args, kwargs)

    def to_bool(self, obj: fx.Proxy) -> bool:
        self.refuse(
            "it branches on the values of a tensor, which a graph cannot do. Remove the branch."
        )


class _Traced(fx.Proxy):
    tracer: _Recorder

    def __init__(self, node: fx.Node, tracer: _Recorder, real: Tensor) -> None:
        super().__init__(node, tracer)
        self.real = real

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.real, name)
        if name in _METADATA:
            return found
        if name.startswith("__"):
            raise AttributeError(name)
        if not callable(found):
            return self.tracer.create_proxy("call_function", getattr, (self, name), {})
        return lambda *args, **kwargs: self.tracer.create_proxy(
            "call_method", name, (self, *args), kwargs
        )

    def __len__(self) -> int:
        return len(self.real)

    def __bool__(self) -> bool:
        return self.tracer.to_bool(self)

    def __iter__(self) -> Any:
        return iter(self.unbind(0))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.tracer.refuse(_ASSIGNS)

    def __iadd__(self, other: Any) -> Any:
        return self.add_(other)

    def __imul__(self, other: Any) -> Any:
        return self.mul_(other)


def _source_line(frames: traceback.StackSummary | None = None) -> str:
    for frame in reversed(frames or traceback.extract_stack()):
        if frame.name == "record" and frame.filename == __file__:
            break
        if not any(folder in Path(frame.filename).parents for folder in _LIBRARY_FOLDERS):
            return f"{frame.filename}:{frame.lineno}: {frame.line}"
    return "a module of torch.nn"


@contextmanager
def _intercepting(root: nn.Module, recorder: _Recorder, leaves: Collection[str]) -> Iterator[None]:
    def intercept(path: str, forward: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            recorder.modules.append(path)
            if path in leaves and any(isinstance(a, _Traced) for a in (*args, *kwargs.values())):
                result = recorder.call("call_module", path, forward, args, kwargs)
            else:
                result = forward(*args, **kwargs)
            recorder.modules.pop()
            return result

        return run

    modules = {path: (module, vars(module).get("forward")) for path, module in root.named_modules()}
    for path, (module, _) in modules.items():
        vars(module)["forward"] = intercept(path, module.forward)
    try:
        yield
    finally:
        for module, own in modules.values():
            del vars(module)["forward"]
            vars(module).update({} if own is None else {"forward": own})


def record(module: nn.Module, rows: Tensor, leaves: Collection[str]) -> fx.Graph:
    recorder = _Recorder(module)
    start = recorder.graph.placeholder("x")
    start.meta.update(value=rows, shape=rows.shape)
    try:
        with _intercepting(module, recorder, leaves):
            output = module(_Traced(start, recorder, rows.clone()))
    except KancError:
        raise
    except Exception as error:  # the user's code can raise anything
        problem = (
            f"it cannot be traced ({error!r}). If it is a KAN layer, pass --approximate with data."
        )
        recorder.refuse(problem, traceback.extract_tb(error.__traceback__))
    if not isinstance(output, _Traced):
        raise KancError(
            f"the model returns a {type(output).__name__}, not one tensor that depends on its "
            "input. Wrap it in a module that returns the tensor you want."
        )
    recorder.graph.output(output.node)
    return recorder.graph
