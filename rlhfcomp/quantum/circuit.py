"""The sizes of ComparisonQGE's circuit.

With p uphill and axes eᵢ orthogonal to it, the slopes are aᵢ = (g·eᵢ)/(g·p). The circuit is Jordan's:

1. Put an index y in uniform superposition over {0, …, t - 1}ⁿ⁻¹.
2. Bisect for h(y) = Σ aᵢyᵢ, the k with g·(Σ yᵢeᵢ - k·p) = 0. Each bit of k is one query.
3. Turn the phase by 2π·k/W, and undo the bisection with as many queries again.
4. Apply the inverse Fourier transform to each yᵢ. Measuring j gives aᵢ ≈ j·W/t, with j read as signed.
"""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

PHASE_BITS = 6
"""The bisection finds the phase to 1/64 of a turn."""


@dataclass(frozen=True)
class Circuit:
    axes: int
    index_bits: int
    """log₂ t"""
    search_bits: int
    window: float
    """W: slopes within ±W/2 are read correctly."""

    @classmethod
    def sized_for(cls, n: int, precision: float) -> Self:
        # A measured index has heavy tails, and any of the n - 1 may stray, so t grows with n.
        index_bits = math.ceil(math.log2(6 * n / precision))
        return cls(n - 1, index_bits, index_bits + _bits(n - 1) + PHASE_BITS, 10 * math.sqrt(n))

    @property
    def levels(self) -> int:
        return 2**self.index_bits

    @property
    def reach(self) -> float:
        """The bisection starts from ±reach, which holds every h(y)."""
        return self.window * 2.0 ** (self.index_bits + _bits(self.axes) - 1)

    @property
    def queries(self) -> int:
        return 2 * self.search_bits if self.axes else 0

    @property
    def qubits(self) -> int:
        """The index and the bisection's bits. The oracle's two points are worked out from these."""
        return self.axes * self.index_bits + self.search_bits

    def slopes(self, measured: Tensor) -> Tensor:
        signed = (measured + self.levels // 2) % self.levels - self.levels // 2
        return signed.double() * self.window / self.levels


def _bits(count: int) -> int:
    return max(count - 1, 0).bit_length()
