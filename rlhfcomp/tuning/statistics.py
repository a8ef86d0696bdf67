"""The figures that evaluation reports."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist, fmean

_Z = NormalDist().inv_cdf(0.975)


def win_rate(outcomes: Sequence[float]) -> tuple[float, tuple[float, float]]:
    """The mean of outcomes that are 1, ½ or 0, and its 95% interval.

    The interval is Agresti and Coull's: about two wins and two losses are added before the normal
    approximation. It uses the outcomes' own variance, so ties narrow it.
    """
    added = _Z**2 / 2
    count = len(outcomes) + 2 * added
    centre = (sum(outcomes) + added) / count
    variance = (sum(outcome**2 for outcome in outcomes) + added) / count - centre**2
    half = _Z * math.sqrt(variance / count)
    return fmean(outcomes), (max(0.0, centre - half), min(1.0, centre + half))


def repetition(tokens: Sequence[int]) -> float:
    """The share of a reply's token pairs that already occurred in it."""
    pairs = list(pairwise(tokens))
    return 1 - len(set(pairs)) / len(pairs) if pairs else 0.0
