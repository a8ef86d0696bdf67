"""The direction of the gradient."""

import math

from torch import Tensor

from rlhfcomp.estimators.precision import TOO_COARSE, warn_if_missed
from rlhfcomp.estimators.site import Survey
from rlhfcomp.oracles.protocol import Compare


def gradient_direction(compare: Compare, x: Tensor, precision: float = 1e-3, *, seed: int = 0) -> Tensor:
    """g/|g| to within `precision`, by ComparisonGE.

    It takes at most n(log₂(1/precision) + 6) comparisons, unless its check fails and it must try again.

    >>> from rlhfcomp.oracles import exact
    >>> compare = exact(lambda x: x.square().sum(1))
    >>> gradient_direction(compare, [3.0, 4.0]).round(decimals=2).tolist()
    [0.6, 0.8]
    """
    survey = Survey.begin(compare, x, precision, seed, gradient=None)
    site, error = survey.locate(precision, bound=len(survey.x) * (math.log2(1 / precision) + 6))
    warn_if_missed("gradient direction", error, precision, TOO_COARSE)
    return site.direction
