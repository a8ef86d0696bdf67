"""The true simulator: one amplitude for each index, and every branch asks the oracle."""

import math

import torch
from torch import Tensor

from rlhfcomp.errors import UserError
from rlhfcomp.estimators.geometry import unit
from rlhfcomp.estimators.probe import Probe
from rlhfcomp.quantum.circuit import Circuit
from rlhfcomp.quantum.oracle import NOISY, QuantumOracle

MAX_INDEX_QUBITS = 22
"""2²² branches, with their points and work bits, take about 1 GB."""


class StateVector:
    def comparisons(self, circuit: Circuit) -> int:
        if (qubits := circuit.axes * circuit.index_bits) > MAX_INDEX_QUBITS:
            raise UserError(
                f"A state vector for n = {circuit.axes + 1} at this precision has 2^{qubits} amplitudes, past the "
                f"limit of 2^{MAX_INDEX_QUBITS} (about 1 GB). Use the simulator 'product-state'."
            )
        return 2**qubits * circuit.queries

    def measure(
        self, circuit: Circuit, probe: Probe, points: Tensor, uphill: Tensor, axes: Tensor, radii: Tensor
    ) -> Tensor:
        outcomes = []
        for place in zip(points, uphill, axes, radii, strict=True):
            chances = distribution(circuit, QuantumOracle(probe.oracle), *place)
            drawn = torch.multinomial(chances.flatten().cpu(), 1, generator=probe.generator)
            outcomes.append(torch.cat(torch.unravel_index(drawn, chances.shape)))
        return torch.stack(outcomes).to(points.device)


def distribution(
    circuit: Circuit, oracle: QuantumOracle, x: Tensor, uphill: Tensor, axes: Tensor, radius: Tensor
) -> Tensor:
    """The chance of each measured index, with one dimension for each axis.

    The work bits are a function of the index, so each branch carries them beside its amplitude.
    """
    shape = (circuit.levels,) * circuit.axes
    index = torch.stack(torch.unravel_index(torch.arange(math.prod(shape), device=x.device), shape), dim=1)
    across = index.double() @ axes
    work = torch.zeros(circuit.search_bits, len(index), dtype=torch.bool, device=x.device)
    k = x.new_zeros(len(index))

    def query(bit: int) -> None:
        offsets = radius * unit(across - k[:, None] * uphill)
        work[bit] = oracle.apply(x + offsets, x - offsets, work[bit])

    def move(bit: int) -> Tensor:
        return (2 * work[bit].double() - 1) * circuit.reach / 2 ** (bit + 1)

    for bit in range(circuit.search_bits):
        query(bit)
        k += move(bit)
    amplitudes = torch.polar(torch.full_like(k, len(k) ** -0.5), 2 * math.pi * k / circuit.window)
    for bit in reversed(range(circuit.search_bits)):
        # Summed afresh, in the order of the way in, so that each question is the same to the last digit.
        k = sum((move(earlier) for earlier in range(bit)), torch.zeros_like(k))
        query(bit)
    if work.any():
        raise UserError(NOISY)
    return torch.fft.fftn(amplitudes.view(shape), norm="ortho").abs().square()
