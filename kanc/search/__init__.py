"""Choosing among candidates. The passes that call these say how a candidate is made."""
