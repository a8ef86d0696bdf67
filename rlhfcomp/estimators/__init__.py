"""What comparisons reveal of a function's derivatives at a point.

Write g for the gradient, ĝ = g/|g|, and H for the Hessian. Each estimator checks its own answer: it warns
with `PrecisionWarning` when it cannot confirm the precision, and raises `UserError` when it has no answer.
The paper's three second-order estimators assume a quadratic. No check can tell one from an increasing function of it.
"""

from rlhfcomp.estimators.gradient import gradient_direction
from rlhfcomp.estimators.hessian import normalized_hessian
from rlhfcomp.estimators.hessian_vector import hessian_vector_direction
from rlhfcomp.estimators.precision import PrecisionWarning
from rlhfcomp.estimators.ratio import hessian_gradient_ratio
from rlhfcomp.estimators.tangent import tangent_hessian

__all__ = [
    "PrecisionWarning",
    "gradient_direction",
    "hessian_gradient_ratio",
    "hessian_vector_direction",
    "normalized_hessian",
    "tangent_hessian",
]
