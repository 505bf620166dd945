"""Rewrites that change no output, and the analyses that they rest on."""
