"""What a graph computes: in float64, to the bit, and as a torch module."""
