"""The search for an exact oracle. A step is a sweep of cuts for the gradient's direction, a secant update of the
Hessian, a line search for the step's length, and one comparison with the best point.
"""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from rlhfcomp.estimators.geometry import unit
from rlhfcomp.optimizers.posterior_tr import constants
from rlhfcomp.optimizers.posterior_tr.cuts import BatchedOracle, Directions
from rlhfcomp.optimizers.posterior_tr.frame import Frame
from rlhfcomp.oracles.counting import BudgetExhausted

_FARTHEST = 1e150


class Outcome(Enum):
    STEPPED = auto()
    NOISY = auto()
    STALLED = auto()


def line_search(
    oracle: BatchedOracle, centre: Tensor, ray: Tensor, window: float, least_probe: float, *, wide: bool
) -> float:
    """The t near 1 that minimizes f(centre + t·ray), by bisecting log t. One comparison of the budget is left over.

    A `wide` search first moves its window until that holds the minimum.
    """

    def direction(t: float) -> int:
        if not oracle.affordable(1, reserve=1):
            return 0
        probe = constants.LINE_PROBE * max(t, least_probe)
        # A tie counts as too far: it may be a plateau, or NaN on both sides.
        return 1 if oracle.sign(centre.add(ray, alpha=t + probe), centre.add(ray, alpha=t - probe)) < 0 else -1

    t = 1.0
    if wide:
        first = latest = direction(t)
        while latest == first != 0 and min(t, 1 / t) > constants.ROUNDING:
            t *= math.exp(first * window)
            latest = direction(t)
        window /= 2
        t *= math.exp(-first * window)
    # A bisection quarters the share of a step that a wrong length wastes, and costs 1/n of a step.
    for _ in range(max(len(ray).bit_length() // 2, 2)):
        window /= 2
        t *= math.exp(direction(t) * window)
    return t


class Descent:
    """The centre takes every step, even a worse one, since that informs the Hessian. `x` is the best point so far.

    With an `effort` above 1, it averages so many sweeps, whose probes are so many times longer, and changes its
    lengths so many times slower. That sees through steps and ripples, as a larger population does in CMA-ES.
    """

    def __init__(
        self, x: Tensor, length: float, directions: Directions, effort: int, *, curvature: bool, whitening: bool
    ) -> None:
        self.x = self.start = self._centre = x
        self.step_length, self.effort = length, effort
        self._directions, self._curvature, self._whitening = directions, curvature, whitening
        self._frame, self._scale = Frame(x), length
        """In the frame's axes times this scale, the last step had length 1."""
        self._reach = float(effort)
        """How many times longer than their shortest the probes are."""
        self._gradient: Tensor | None = None
        """The unit gradient, in the frame, that the last step went against."""
        self._misses = 0
        self._winner = x
        """The last point that won outright. Ties are checked against it, so they cannot add up to a loss."""

    def probe_axes(self) -> Tensor:
        """The coordinates in which the belief over the gradient is isotropic."""
        return self._scale * self._frame.axes if self._whitening else torch.full_like(self.x, self.step_length).diag()

    def step(self, oracle: BatchedOracle, check_noise: bool) -> Outcome:
        n, frame, previous = len(self.x), self._frame, self._gradient
        # The last line search left no slope along its step, so that direction needs no cut.
        known = None if previous is None or n == 1 else previous if self._whitening else unit(frame.axes @ previous)
        wanted = n if known is None else n - 1
        count = oracle.affordable(wanted * self.effort, reserve=max(oracle.affordable(constants.DOUBT_BITS) // 2, 1))
        if count == 0:
            raise BudgetExhausted

        sweeps = (self._directions.draw(min(wanted, count - done), known) for done in range(0, count, wanted))
        cuts = torch.cat(list(sweeps))
        probes = cuts @ (constants.PROBE * self._reach * self.probe_axes()).T
        signs = (oracle.cut_or_tie if self._misses or previous is None else oracle.cut)(self._centre, probes)
        if not (slope := signs @ cuts).any():
            return self._leave_ties(oracle, probes)
        self._reach *= constants.RESCALE ** (1 - int(signs.count_nonzero()) / len(signs))

        gradient = unit(slope if self._whitening else slope @ frame.axes)
        if previous is not None and known is not None and self._curvature and count >= wanted:
            frame.learn(previous, gradient)

        # The whitened model is g·s + |s|²/2, so at any radius its trust-region step lies along -g.
        ray, wide = frame.axes @ gradient * -self._scale, previous is None
        guess = (1 if wide else frame.forecast() ** (1 / self.effort)) * math.sqrt(min(count / wanted, 1))
        first = wide and self._reach == 1  # Nothing is known yet of how long a probe must be.
        window, least_probe = constants.LINE_WINDOW / self.effort, 0 if first else self._reach / guess
        t = guess * line_search(oracle, self._centre, guess * ray, window, least_probe, wide=wide)
        self._scale, self._gradient = self._scale * t, gradient
        if not wide:
            frame.note_growth(t)
        if not first:
            self._reach = max(self._reach * constants.PROBE_FADE ** (1 / self.effort) / t, self.effort)
        return self._move(oracle, t * ray, check_noise)

    def _move(self, oracle: BatchedOracle, step: Tensor, check_noise: bool) -> Outcome:
        self.step_length, centre = float(step.norm()), self._centre + step
        if not 0 < self.step_length < _FARTHEST or torch.equal(centre, self._centre):
            return Outcome.STALLED
        self._centre = centre
        sign = oracle.sign(centre, self._winner)
        if sign <= 0:
            self.x = centre
        if sign < 0:
            self._winner, self._misses = centre, 0
            return Outcome.STEPPED
        if check_noise and oracle.affordable(1) and oracle.sign(centre, self._winner) != sign:
            return Outcome.NOISY
        if sign > 0:  # Long probes show the minimum of a smoothed f, which may have led this step astray.
            self._reach *= (self.effort / self._reach) ** (1 / (2 * self.effort))
        return self._count_miss()

    def _leave_ties(self, oracle: BatchedOracle, probes: Tensor) -> Outcome:
        """Longer probes help if the oracle is coarse, and shorter ones if both ends lie on a plateau."""
        if self._gradient is not None:  # The one direction that was left out may hold all of the slope.
            self._centre, self._gradient = self.x, None
            return self._count_miss()
        for factor in (constants.RESCALE ** (sign * k) for k in range(1, constants.DOUBT_BITS + 1) for sign in (1, -1)):
            if oracle.cut_or_tie(self._centre, factor * probes[:2]).any():
                self._reach *= max(factor, 1)
                self._rescale(min(factor, 1))
                return self._count_miss()
        return Outcome.STALLED

    def _count_miss(self) -> Outcome:
        self._misses += 1
        if self._misses == constants.PATIENCE:
            self._centre, self._gradient = self.x, None
            self._rescale(1 / constants.RESCALE)
        return Outcome.STALLED if self._misses >= 2 * constants.PATIENCE else Outcome.STEPPED

    def _rescale(self, factor: float) -> None:
        self._scale *= factor
        self.step_length *= factor
