"""Oracles: anything that says which of two points is better."""

from rlhfcomp.oracles.protocol import Compare

__all__ = ["Compare"]
