"""Gradient training of a graph: gates, quantization-aware weights, objectives and the loop."""
