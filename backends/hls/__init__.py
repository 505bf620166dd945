"""The HLS back end: a Vitis HLS component in C++14, with every loop bound fixed."""

from kanc.backends.hls.backend import Hls

__all__ = ["Hls"]
