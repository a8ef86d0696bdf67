"""One suite for every method."""

import math
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp import UserError, minimize
from rlhfcomp.optimizers.baselines.ranking import most_comparisons, ranks_by_comparison
from rlhfcomp.optimizers.registry import METHODS
from rlhfcomp.oracles import bradley_terry, exact
from rlhfcomp.oracles.counting import CountingOracle
from tests.support.calculus import randn, two_valued

every_method = pytest.mark.parametrize("method", METHODS)
both_oracles = pytest.mark.parametrize("oracle", [exact, two_valued])


def bowl(x):
    return ((x - 0.3).square() * torch.linspace(1, 3, x.shape[1])).sum(1)


@every_method
@both_oracles
@pytest.mark.parametrize("n", [1, 3])
def test_it_goes_downhill(method, oracle, n):
    x0 = torch.zeros(n).double()
    result = minimize(oracle(bowl), x0, method, budget=700)
    assert bowl(result.x[None]) < bowl(x0[None]) / 10
    assert torch.equal(result.path[0], x0)
    assert torch.equal(result.path[-1], result.x)


@every_method
@pytest.mark.parametrize("budget", [0, 1, 7, 100])
@pytest.mark.parametrize("oracle", [exact, two_valued, bradley_terry])
def test_every_comparison_is_counted_and_the_budget_is_never_exceeded(method, budget, oracle):
    asked, compare = [], oracle(bowl)

    def watched(a, b):
        assert (a.dtype, a.shape[1:], a.requires_grad) == (torch.float64, (5,), False)
        asked.append(len(a))
        return compare(a, b)

    assert minimize(watched, torch.zeros(5, requires_grad=True), method, budget).comparisons == sum(asked) <= budget


@every_method
@both_oracles
def test_the_seed_fixes_the_path(method, oracle):
    def path(seed):
        return minimize(oracle(lambda x: bowl(x.cumsum(1))), torch.ones(3), method, budget=120, seed=seed).path

    assert torch.equal(path(0), path(0))
    assert torch.equal(path(0), path(1)) == (method == "sign-sgd")  # It alone draws nothing.


@every_method
def test_an_oracle_that_leaks_values_is_refused_at_its_first_answer(method):
    answers = []

    def differences(a, b):
        answers.append(bowl(a) - bowl(b))
        return answers[-1]

    with pytest.raises(UserError, match="returned the value"):
        minimize(differences, torch.ones(3), method, budget=120)
    assert sum(bool(answer.any()) for answer in answers) == 1


@every_method
def test_ties_move_nothing(method):
    assert not minimize(lambda a, b: torch.zeros(len(a)), torch.zeros(3), method, budget=200).path.any()


@every_method
def test_a_two_valued_tie_moves_only_the_methods_that_never_check_a_step(method):
    path = minimize(two_valued(lambda x: 0 * x[:, 0]), torch.zeros(3), method, budget=200).path
    assert path.isfinite().all()
    assert path.any() == (method in ("sign-sgd", "zo-sign-sgd", "rank-sgd", "scobo", "cma-es"))


def ties_as_wins(f):
    return lambda a, b: torch.where(f(a) > f(b), 1, -1)


def ties_at_random(f):
    coins = torch.Generator().manual_seed(0)
    return lambda a, b: exact(f)(a, b).where(f(a) != f(b), torch.randn(len(a), generator=coins).sign())


@pytest.mark.parametrize("method", ["posterior-tr", "comparison-tr", "lazy-tr"])
@pytest.mark.parametrize("oracle", [exact, two_valued, ties_as_wins, ties_at_random])
@pytest.mark.parametrize("start", [0, 3])
def test_methods_that_claim_to_leave_a_saddle_do(method, oracle, start):
    def saddle(x):
        return ((x[:, 0] - start) * (x[:, 1] - start) - 1) ** 2

    budget = 400 if method == "posterior-tr" else 1500
    assert saddle(minimize(oracle(saddle), torch.full((2,), start), method, budget).x[None]) < 1e-6


@every_method
@both_oracles
def test_nan_never_enters_the_state(method, oracle):
    def walled(x):
        return bowl(x).where(x.norm(dim=1) < 0.5, math.nan)

    assert minimize(oracle(walled), torch.zeros(3), method, budget=400).path.isfinite().all()


@pytest.mark.parametrize(
    ("x0", "arguments", "message"),
    [
        ([], {}, "n >= 1"),
        ([math.inf], {}, "finite"),
        ([0.0], {"budget": -1}, "budget"),
        ([0.0], {"method": "signsgd"}, "Did you mean 'sign-sgd'"),
        ([0.0], {"method": "backprop-sign-sgd"}, "needs gradients"),
        ([0.0], {"method": "stp", "rat": 1}, "Did you mean 'rate'"),
    ],
)
def test_bad_arguments_are_explained(x0, arguments, message):
    with pytest.raises(UserError, match=message):
        minimize(exact(bowl), x0, **arguments)


def test_sign_sgd_steps_as_autograd_would():
    x0 = randn(6).requires_grad_()
    (gradient,) = torch.autograd.grad(bowl(x0[None]).sum(), x0)
    torch.testing.assert_close(minimize(exact(bowl), x0, "sign-sgd", budget=6, rate=0.2).x, x0 - 0.2 * gradient.sign())


@pytest.mark.parametrize("method", ["cma-es", "one-plus-one-cma", "posterior-tr"])
@both_oracles
def test_methods_that_learn_curvature_solve_a_narrow_valley(method, oracle):
    turn = torch.linalg.qr(randn(4, 4)).Q

    def valley(x):
        return ((x @ turn).square() * torch.logspace(0, 5, 4)).sum(1)

    assert valley(minimize(oracle(valley), torch.ones(4), method, budget=2500).x[None]) < 1e-5


@pytest.mark.parametrize("method", ["cma-es", "one-plus-one-cma", "posterior-tr"])
def test_restarts_find_the_deeper_of_two_wells(method):
    def wells(x):
        return torch.minimum(1 + (x + 0.2).square().sum(1), 8 * (x - 1.5).square().sum(1))

    def least(seed, budget, **options):
        return wells(minimize(exact(wells), torch.zeros(1), method, budget, seed, radius=0.8, **options).x[None])

    trapped = next(seed for seed in range(9) if least(seed, 100, restarts=0) >= 1)
    assert least(trapped, 2000, **({} if method == "posterior-tr" else {"restarts": True})) < 1e-6


def test_the_active_update_learns_a_steep_direction_in_fewer_trials():
    def discus(x):
        return x.square().sum(1) + 1e6 * x.sum(1).square()

    def trials(active):
        path = minimize(exact(discus), torch.ones(6), "one-plus-one-cma", 4000, active=active).path
        return int((discus(path) > 1e-3).sum())

    assert trials(active=True) < 0.8 * trials(active=False)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=12))
def test_ranking_agrees_with_sorting(values):
    oracle = CountingOracle(exact(lambda x: x[:, 0]))
    assert ranks_by_comparison(oracle, torch.tensor(values).double()[:, None]) == [
        sorted(set(values)).index(v) for v in values
    ]
    assert oracle.comparisons <= most_comparisons(len(values))


def test_the_optimizers_load_without_transformers():
    program = "import sys, rlhfcomp; rlhfcomp.minimize, rlhfcomp.quantum; sys.exit('transformers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
