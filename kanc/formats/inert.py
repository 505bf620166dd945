"""Unpickling that calls nothing.

Every class and function that a pickle names becomes a stand-in, which only records what it was
given. No list of allowed names exists to get wrong, and no library needs to be installed.
"""

import pickle
import pickletools
from collections.abc import Iterable
from typing import IO, Any, ClassVar, Self

from kanc.ir.errors import KancError
from kanc.ir.limits import MAX_HEADER_BYTES, MAX_NESTING


class Inert:
    """What calling or instantiating the global `origin` would have been given."""

    origin: ClassVar[str] = ""
    args: tuple[Any, ...]
    state: Any
    pairs: list[tuple[Any, Any]]
    items: list[Any]

    def __new__(cls, *args: Any, **_: Any) -> Self:
        self = super().__new__(cls)
        self.args, self.state, self.pairs, self.items = args, None, [], []
        return self

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.pairs.append((key, value))

    def extend(self, items: Iterable[Any]) -> None:
        self.items.extend(items)

    def __call__(self, *args: Any) -> "Inert":
        return Inert(self, *args)


class Stored(Inert):
    """A persistent id: in a torch file, a reference to a storage."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Inert]:
        module = "builtins" if module == "__builtin__" else module
        return type("StandIn", (Inert,), {"origin": f"{module}.{name}"})

    def persistent_load(self, pid: Any) -> Any:
        # The legacy format stores each module class as ("module", class, file, source).
        return pid[1] if pid[0] == "module" else Stored(*pid)


def unpickle(file: IO[bytes]) -> Any:
    """The next pickle in `file`, as plain containers and `Inert` objects."""
    start = file.tell()
    _scan(file)
    end = file.tell()
    file.seek(start)
    value = _Unpickler(file, encoding="latin1").load()
    file.seek(end)
    return value


def _scan(file: IO[bytes]) -> None:
    """Refuse what would make the unpickler itself run out of memory or stack."""
    depths: list[int] = []  # the stack, as each entry's depth in tuples; -1 is a mark
    memo: dict[int, int] = {}
    for count, (opcode, argument, _) in enumerate(pickletools.genops(file)):
        name = opcode.name
        if count > MAX_HEADER_BYTES // 8:
            raise KancError("its pickle is far larger than any model's. Save only the state dict.")
        if name.endswith("PUT") or name == "MEMOIZE":
            slot = len(memo) if argument is None else int(argument)
            if slot > count:
                raise ValueError("a pickle memo index is out of range")
            memo[slot] = depths[-1]
        elif name.endswith("GET"):
            depths.append(memo[int(argument or 0)])
        else:
            taken, before = [0], opcode.stack_before
            if pickletools.markobject in before:
                while depths[-1] >= 0:
                    taken.append(depths.pop())
                before = before[: before.index(pickletools.markobject) + 1]
            taken += [depths.pop() for _ in before]
            depth = max(taken) + 1 if "TUPLE" in name or name == "FROZENSET" else 0
            if depth > MAX_NESTING:
                raise too_deep()
            depths += [-1 if name == "MARK" else max(taken) if name == "DUP" else depth] * len(
                opcode.stack_after
            )


def too_deep() -> KancError:
    return KancError(f"it nests more than {MAX_NESTING} levels deep. Save only the state dict.")
