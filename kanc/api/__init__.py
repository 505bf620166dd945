"""The functions that `kanc` exports."""
