"""Back ends: each lowers a graph to one kind of artifact."""
