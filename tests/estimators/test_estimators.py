"""Every estimator against autograd, at precision 1e-3."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp import UserError, estimators
from rlhfcomp.estimators import PrecisionWarning
from rlhfcomp.estimators.geometry import reject, unit
from rlhfcomp.estimators.hessian import majority
from rlhfcomp.oracles import bradley_terry, exact
from rlhfcomp.oracles.counting import CountingOracle
from tests.support.calculus import (
    derivatives,
    hard_quadratics,
    norm,
    quadratic,
    randn,
    rosenbrock,
    smooth,
    true_direction,
    true_tangent_hessian,
    two_valued,
)

PRECISION = 1e-3
pytestmark = pytest.mark.filterwarnings("error::rlhfcomp.estimators.PrecisionWarning")


@pytest.mark.parametrize("n", [1, 2, 3, 8, 64, 512])
def test_the_gradient_direction_is_found_within_its_bound_and_in_few_batches(n):
    f, x, batches = smooth(n, seed=n), randn(n, seed=5), []
    compare = exact(f)
    found = estimators.gradient_direction(lambda a, b: batches.append(len(a)) or compare(a, b), x, PRECISION)
    assert (found - true_direction(f, x)).norm() <= PRECISION
    assert sum(batches) <= n * (math.log2(1 / PRECISION) + 6)
    assert len(batches) < 40


@given(
    st.integers(1, 12),
    st.integers(0, 1000),
    st.sampled_from([1e-6, 1.0, 1e6]),
    st.sampled_from([torch.exp, torch.atan]),
)
def test_the_gradient_direction_ignores_units_and_monotone_transforms(n, seed, scale, transform):
    f, x = smooth(n, seed), randn(n, seed=seed + 5)
    found = estimators.gradient_direction(exact(lambda p: transform(f(p / scale))), x * scale, seed=seed)
    assert (found - true_direction(f, x)).norm() <= PRECISION


@pytest.mark.parametrize(("n", "oracle"), [(2, exact), (3, two_valued), (5, exact)])
@pytest.mark.parametrize("case", hard_quadratics(2))
def test_second_derivatives_of_quadratics(case, n, oracle):
    x, y = randn(n, seed=11), randn(n, seed=12)
    f = quadratic(*hard_quadratics(n)[case], x)
    gradient, hessian = derivatives(f, x)
    product = hessian @ y
    assert (estimators.hessian_vector_direction(oracle(f), x, y) - product / product.norm()).norm() <= PRECISION
    assert norm(estimators.normalized_hessian(oracle(f), x) - hessian / norm(hessian)) <= PRECISION
    assert estimators.hessian_gradient_ratio(oracle(f), x) == pytest.approx(
        float(norm(hessian) / gradient.norm()), rel=PRECISION
    )


def test_a_zero_hessian_is_reported_as_such():
    compare, x = exact(lambda p: p @ randn(3)), randn(3, seed=1)
    with pytest.warns(PrecisionWarning, match="Hessian is zero"):
        assert not estimators.normalized_hessian(compare, x).any()
    with pytest.warns(PrecisionWarning, match="Hy is zero"):
        assert not estimators.hessian_vector_direction(compare, x, x).any()
    assert estimators.hessian_gradient_ratio(compare, x) == 0
    assert not estimators.tangent_hessian(compare, x).any()


def test_the_boost_returns_the_majoritys_estimate():
    gradient, hessian = hard_quadratics(2)["indefinite"]
    found = estimators.normalized_hessian(exact(quadratic(gradient, hessian, gradient)), gradient, confidence=0.5)
    assert norm(found - hessian / norm(hessian)) <= PRECISION
    votes = torch.tensor([9.0, 1.0, 1.01, -4.0, 0.99])[:, None, None] * torch.eye(2)
    assert majority(votes, 0.05) == (1, True)
    assert not majority(votes, 0.001)[1]


@pytest.mark.parametrize(("f", "n"), [(smooth(3), 3), (smooth(8), 8), (rosenbrock, 6)])
def test_the_tangent_hessian_of_a_smooth_function_costs_a_fifth(f, n):
    x, ours, papers = randn(n, seed=7), CountingOracle(exact(f)), CountingOracle(exact(f))
    truth = true_tangent_hessian(f, x)
    assert norm(estimators.tangent_hessian(ours, x) - truth) <= PRECISION * norm(truth)
    with pytest.warns(PrecisionWarning, match="not quadratic"):
        estimators.normalized_hessian(papers, x)
    assert ours.comparisons <= papers.comparisons / 5


@pytest.mark.parametrize("precision", [1e-2, 1e-5])
def test_away_from_a_quadratic_the_part_across_the_gradient_converges_with_a_warning(precision):
    f, x, y = smooth(4), randn(4, seed=7), randn(4, seed=3)
    direction, hessian, truth = true_direction(f, x), derivatives(f, x)[1], true_tangent_hessian(f, x)
    with pytest.warns(PrecisionWarning, match="not quadratic"):
        found = estimators.normalized_hessian(exact(f), x, precision)
    across = found - direction @ found @ direction * torch.outer(direction, direction)
    assert norm(across / norm(across) - truth / norm(truth)) <= precision
    with pytest.warns(PrecisionWarning, match="not quadratic"):
        product = estimators.hessian_vector_direction(exact(f), x, y, precision)
    assert torch.dist(*unit(reject(torch.stack([product, hessian @ y]), direction))) <= precision


@pytest.mark.parametrize("ripple", [1, 0.1, 0.01, 0.001])
@pytest.mark.parametrize("seed", range(3))
def test_a_normalized_hessian_that_misses_its_precision_warns(ripple, seed, recwarn):
    x = randn(2, seed=seed + 50)
    bowl, waves = quadratic(*hard_quadratics(2, seed)["definite"], x), smooth(2, seed)

    def f(points):
        return bowl(points) + ripple * waves(points)

    warnings.simplefilter("always")
    hessian = derivatives(f, x)[1]
    assert norm(estimators.normalized_hessian(exact(f), x) - hessian / norm(hessian)) <= PRECISION or len(recwarn)


def test_one_entry_of_the_hessian_is_invisible():
    def q(p):
        return p[:, 0] + p[:, 1] + p[:, 0] ** 2 - p[:, 1] ** 2 / 2

    x, functions = torch.zeros(2).double(), (q, lambda p: q(p).exp())
    hessians = [derivatives(f, x)[1] for f in functions]
    assert norm(hessians[0] / norm(hessians[0]) - hessians[1] / norm(hessians[1])) > 0.6
    a, b = randn(1000, 2), randn(1000, 2, seed=1)
    assert torch.equal(*(exact(f)(a, b) for f in functions))
    for f in functions:
        torch.testing.assert_close(
            estimators.tangent_hessian(exact(f), x), true_tangent_hessian(q, x), atol=PRECISION, rtol=0
        )


@pytest.mark.parametrize(
    ("compare", "x", "message"),
    [
        (lambda a, b: torch.ones(len(a), 1), [1.0, 2.0], "shape"),
        (lambda a, b: (a - b).sum(1), [1.0, 2.0], "the value"),
        (lambda a, b: a.sum(1) > b.sum(1), [1.0, 2.0], "booleans"),
        (exact(rosenbrock), [1.0, math.nan], "NaN or infinity"),
        (exact(lambda p: p.square().sum(1)), [0.0, 0.0], "no steady slope"),
        (two_valued(lambda p: 0 * p.sum(1)), [0.0, 0.0], "no steady slope"),
    ],
)
def test_bad_input_is_an_error(compare, x, message):
    with pytest.raises(UserError, match=message):
        estimators.gradient_direction(compare, x)


@pytest.mark.parametrize("compare", [exact(lambda p: smooth(4)(p).half()), bradley_terry(smooth(4), 0.1)])
def test_an_oracle_that_cannot_resolve_the_precision_is_never_trusted_silently(compare):
    with pytest.raises((UserError, PrecisionWarning)):
        estimators.gradient_direction(compare, randn(4), precision=1e-6)
