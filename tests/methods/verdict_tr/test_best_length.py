"""An adapter that steers where replies end stops at the length that the judge likes."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rlhfcomp.methods.verdict_tr.best_length import BestLength
from rlhfcomp.policy.replies import Reply
from rlhfcomp.seeds import seeded
from tests.methods.verdict_tr.test_defaults import tune
from tests.methods.verdict_tr.test_maths import observations, ranked

START = math.log(300)


def judged_by(reward, seed):
    lengths = (2 + 4 * torch.rand(128, generator=seeded(seed, "lengths"))).exp().long()
    return ranked(replace(observations(32, seed), lengths=lengths), reward(lengths.float()))


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(40, 100))
def test_the_peak_is_the_length_that_the_judge_likes_best(seed, liked):
    seen = judged_by(lambda lengths: -(lengths - liked).abs(), seed)
    assert BestLength.of(seen, START).best == pytest.approx(math.log(liked), abs=0.35)


@pytest.mark.parametrize(
    "reward", [torch.neg, torch.clone, lambda lengths: (1000 * lengths).sin()], ids=["shorter", "longer", "noise"]
)
def test_a_judge_with_no_best_length_seldom_gets_one(reward):
    assert sum(BestLength.of(judged_by(reward, seed), START) is not None for seed in range(20)) <= 2


@pytest.mark.parametrize(("length", "scale"), [(75, 0.5), (150, 1.0), (300, math.inf), (600, math.inf)])
def test_the_scale_follows_how_far_the_length_has_moved(length, scale):
    replies = [Reply(None, "", (), (0,) * length)] * 4
    assert BestLength(math.log(150), START - 1e-9).scale_for(replies) == pytest.approx(scale)


def test_the_last_round_and_the_final_check_both_retreat_from_past_that_length(tmp_path, monkeypatch):
    scales = iter([0.8, 0.5])
    monkeypatch.setattr(BestLength, "of", lambda seen, at_start: BestLength(at_start - 1, at_start))
    monkeypatch.setattr(BestLength, "scale_for", lambda *_: next(scales, math.inf))
    keys = {"generation.max_new_tokens": 128, "verdict_tr.extra_replies": 0, "budget.judge_calls": 64}
    summary = tune(tmp_path, lambda replies: [-len(reply) for reply in replies], **keys)
    first, last = summary["rounds"]
    assert 0 < last["kl"] <= 1.001 * last["peak_kl"] < first["reach"] / 2
    assert 0 < summary["tuning_kl"] < last["kl"] / 2
