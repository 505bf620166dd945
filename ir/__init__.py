"""The IR. The modules here define it; the folders evaluate, rewrite and store it."""
