"""The quantum comparison oracle: |x⟩|y⟩|b⟩ → |x⟩|y⟩|b ⊕ [f(x) > f(y)]⟩."""

import torch
from torch import Tensor

from rlhfcomp.errors import UserError
from rlhfcomp.estimators.probe import Probe
from rlhfcomp.oracles.protocol import Compare

NOISY = (
    "The oracle gave two answers to one question. A noisy oracle is no unitary, so the quantum algorithm does "
    "not apply. Use an exact oracle, or the method posterior-tr."
)
REPEATED_QUESTIONS = 96
_BRANCHES_PER_BATCH = 2**16


class QuantumOracle:
    def __init__(self, compare: Compare) -> None:
        self._compare = compare
        self.queries = 0

    def apply(self, x: Tensor, y: Tensor, bit: Tensor) -> Tensor:
        """One query. Row i of each register is branch i of a superposition. The map is its own inverse."""
        self.queries += 1
        batches = zip(x.split(_BRANCHES_PER_BATCH), y.split(_BRANCHES_PER_BATCH), strict=True)
        return bit ^ torch.cat([self._compare(a, b) > 0 for a, b in batches])


def refuse_noise(probe: Probe, x: Tensor) -> None:
    """Ask the same close questions twice."""
    offsets = 1e-4 * max(float(x.norm()), 1.0) * probe.random_units(x, REPEATED_QUESTIONS)
    if not torch.equal(probe.oracle(x + offsets, x), probe.oracle(x + offsets, x)):
        raise UserError(NOISY)
