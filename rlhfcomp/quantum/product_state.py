"""The simulator for any n.

h(y) is linear in y, so up to the bisection's tolerance the state is a product over the axes. Each axis's
slope is found by classical comparisons, and its Fourier measurement is then sampled exactly.
"""

import math

import torch
from torch import Tensor

from rlhfcomp.estimators.bisection import find_slopes
from rlhfcomp.estimators.probe import Probe
from rlhfcomp.quantum.circuit import PHASE_BITS, Circuit


class ProductState:
    def comparisons(self, circuit: Circuit) -> int:
        return circuit.axes * (circuit.index_bits + PHASE_BITS + 2)

    def measure(
        self, circuit: Circuit, probe: Probe, points: Tensor, uphill: Tensor, axes: Tensor, radii: Tensor
    ) -> Tensor:
        width = circuit.window / circuit.levels / 2**PHASE_BITS
        slopes = find_slopes(probe, points, uphill, axes, radii, typical=1.0, width=width)
        return measure_fourier(slopes / circuit.window, circuit.index_bits, probe.generator)


def measure_fourier(turns: Tensor, bits: int, generator: torch.Generator) -> Tensor:
    """Measure Σ exp(2πi·turns·y)|y⟩ after the inverse Fourier transform.

    The transform can be measured one qubit at a time, lowest bit first, with each result correcting the phase
    of the next. That takes log t steps in place of t.
    """
    measured = torch.zeros_like(turns)
    for bit in range(bits):
        phase = (turns * 2.0 ** (bits - 1 - bit)) % 1 - measured / 2.0 ** (bit + 1)
        coins = torch.rand(turns.shape, generator=generator, dtype=torch.float64).to(turns.device)
        measured += 2.0**bit * (coins < torch.sin(math.pi * phase) ** 2).double()
    return measured.long()
