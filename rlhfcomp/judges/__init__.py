"""Judges look at replies and say which is better. One kind to a file."""
