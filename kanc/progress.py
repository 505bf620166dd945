"""Progress of long work. Nothing is shown unless the command line installs a display."""

from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
display: ContextVar["Progress | None"] = ContextVar("display", default=None)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    progress = display.get()
    if progress is None:
        yield from items
        return
    progress.start()
    task = progress.add_task(description)
    try:
        yield from progress.track(items, total, task_id=task)
    finally:
        progress.remove_task(task)
        if not progress.tasks:  # results are printed between pieces of work
            progress.stop()
