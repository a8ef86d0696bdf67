"""Ranking points with few comparisons."""

from torch import Tensor

from rlhfcomp.oracles.counting import CountingOracle


def ranks_by_comparison(oracle: CountingOracle, points: Tensor) -> list[int]:
    """Rank 0 is the best, and tied points share a rank. Binary insertion comes close to the fewest comparisons."""
    ladder: list[list[int]] = []
    for index, point in enumerate(points):
        low, high = 0, len(ladder)
        while low < high:
            middle = (low + high) // 2
            sign = oracle(point, points[ladder[middle][0]]).item()
            if sign == 0:
                ladder[middle].append(index)
                break
            low, high = (low, middle) if sign < 0 else (middle + 1, high)
        else:
            ladder.insert(low, [index])
    ranks = {index: rank for rank, tied in enumerate(ladder) for index in tied}
    return [ranks[index] for index in range(len(points))]


def most_comparisons(count: int) -> int:
    return sum(size.bit_length() for size in range(count))
