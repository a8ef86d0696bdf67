"""Oracles: anything that says which of two points is better."""

from rlhfcomp.oracles.functions import bradley_terry, exact, with_flips
from rlhfcomp.oracles.protocol import Compare

__all__ = ["Compare", "bradley_terry", "exact", "with_flips"]
