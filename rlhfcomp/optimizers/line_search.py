"""Line searches by comparisons: they bisect on the sign of the slope."""

import math

from torch import Tensor

from rlhfcomp.oracles.counting import CountingOracle

_NEAREST = 1e-12


def line_minimum(oracle: CountingOracle, x: Tensor, ray: Tensor, limit: float, tolerance: float = 1e-3) -> float:
    """The t in [0, limit] where f(x + t·ray) stops falling, to a relative `tolerance`. 0 if it never falls.

    >>> import torch
    >>> from rlhfcomp.oracles import exact
    >>> oracle = CountingOracle(exact(lambda x: (x[:, 0] - 0.3) ** 2))
    >>> round(line_minimum(oracle, torch.zeros(1).double(), torch.ones(1).double(), limit=5.0), 2)
    0.3
    """

    def falls_at(t: float) -> bool:
        return oracle(x + t * (1 + 1 / 32) * ray, x + t * (1 - 1 / 32) * ray).item() < 0

    near = far = limit
    while not falls_at(near):
        near, far = near / 16, near
        if near < _NEAREST * limit:
            return 0.0
    while far > near * (1 + tolerance):
        middle = math.sqrt(near * far)
        near, far = (middle, far) if falls_at(middle) else (near, middle)
    return math.sqrt(near * far)
