"""Users' data, from files or from Python, shaped and checked for one model."""

from kanc.data.dataset import Dataset, conform
from kanc.data.sources import DataLike, load_for, read_data

__all__ = ["DataLike", "Dataset", "conform", "load_for", "read_data"]
