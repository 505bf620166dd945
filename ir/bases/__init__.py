"""One file for each kind of basis. Each builds a `Basis`; nothing else knows the families."""
