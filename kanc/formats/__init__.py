"""Readers of other people's file formats. None of them runs code from a file."""
