"""Data parallelism under torchrun. In a single process, each function here does nothing."""

import atexit
import os
import sys
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from torch import Tensor

    from kanc.ir.arrays import Array

Rows = TypeVar("Rows", "Array", "Tensor")
T = TypeVar("T")


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    dist = sys.modules.get("torch.distributed")
    if dist is not None and dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def join() -> None:
    """Join the process group that torchrun describes in the environment, if there is one."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ:
        import torch.distributed as dist

        if not dist.is_initialized():
            dist.init_process_group()
            atexit.register(dist.destroy_process_group)


def my_share(rows: Rows) -> Rows:
    rank, ranks = place()
    return rows[rank::ranks] if len(rows) >= ranks else rows


def total(values: "Tensor") -> "Tensor":
    """The sum over all ranks. It may reuse `values`."""
    if place()[1] > 1:
        import torch.distributed as dist

        values = values.contiguous()
        dist.all_reduce(values)
    return values


def agreed(value: T) -> T:
    """Rank 0's `value`, for decisions that could otherwise differ between ranks."""
    box = [value]
    if place()[1] > 1:
        import torch.distributed as dist

        dist.broadcast_object_list(box)
    return box[0]
