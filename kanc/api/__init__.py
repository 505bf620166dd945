"""The functions that `kanc` exports, and the reports of a compile."""
