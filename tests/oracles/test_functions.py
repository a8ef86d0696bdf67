import math

import pytest
import torch

from rlhfcomp import UserError
from rlhfcomp.oracles import bradley_terry, exact, with_flips

ONES, ZEROS = torch.ones(20_000, 1, dtype=torch.float64), torch.zeros(20_000, 1, dtype=torch.float64)


def first(x):
    return x[:, 0]


def test_exact_orders_all_floats_with_nan_last():
    values = torch.tensor([-math.inf, -1e308, 0, 5e-324, 1e308, math.inf, math.nan], dtype=torch.float64)
    i, j = torch.cartesian_prod(torch.arange(7), torch.arange(7)).T
    assert exact(first)(values[i, None], values[j, None]).tolist() == (i - j).sign().tolist()


@pytest.mark.parametrize("temperature", [0.5, 3.0])
def test_bradley_terry_follows_the_logistic_curve(temperature):
    signs = bradley_terry(first, temperature, seed=1)(ONES, ZEROS)
    assert signs.mean() == pytest.approx(math.tanh(0.5 / temperature), abs=0.02)
    assert torch.equal(signs, bradley_terry(first, temperature, seed=1)(ONES, ZEROS))


def test_nan_never_wins_under_bradley_terry():
    assert (bradley_terry(first, 1e9)(ONES * math.nan, ONES * 1e300) == 1).all()


def test_flips_reverse_their_share_and_keep_ties():
    compare = with_flips(exact(first), 0.2)
    assert (compare(ONES, ZEROS) < 0).double().mean() == pytest.approx(0.2, abs=0.01)
    assert not compare(ONES, ONES).any()


def test_bad_input_is_named():
    with pytest.raises(UserError, match="vmap"):
        exact(torch.sum)(ONES, ZEROS)
    with pytest.raises(UserError, match="temperature"):
        bradley_terry(first, 0)
    with pytest.raises(UserError, match="probability"):
        with_flips(exact(first), 1.5)
