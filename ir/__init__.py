"""The intermediate representation: a typed DAG of immutable nodes with a free batch axis."""
