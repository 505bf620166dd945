"""What data says about a graph: statistics, least-squares refits, rounding and fidelity."""
