"""The ONNX back end: standard operators only, and a free batch axis."""

from kanc.backends.onnx.backend import Onnx

__all__ = ["Onnx"]
