"""Typed settings: declared once, then read from YAML and flags, checked and described."""
