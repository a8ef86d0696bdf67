"""The belief, the model of the judge and the step, against closed forms and planted truths."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, helmert
from scipy.stats import multivariate_normal, sem

from rlhfcomp.methods.verdict_tr import belief as belief_module
from rlhfcomp.methods.verdict_tr import judge_model as judge_module
from rlhfcomp.methods.verdict_tr.belief import Gradient, GradientBelief, Observations, advantages_of, least_squares
from rlhfcomp.methods.verdict_tr.judge_model import JudgeModel
from rlhfcomp.methods.verdict_tr.soundness import Soundness, less_repetition
from rlhfcomp.methods.verdict_tr.trust_region import Line, LinearModel, StepTest, earned_share, next_reach
from rlhfcomp.seeds import seeded

SEEDS = st.integers(0, 1000)


def observations(prompts, seed=0, dim=12, size=4):
    """Made-up replies, with standard normal gradients and no verdicts yet."""
    count, generator = prompts * size, seeded(seed)
    normal = {name: torch.randn(count, 6, generator=generator) for name in ("embeddings", "states", "opening_states")}
    return Observations(
        gradients=torch.randn(count, dim, generator=generator).bfloat16(),
        prompt_states=torch.randn(prompts, 6, generator=generator).repeat_interleave(size, dim=0),
        lengths=torch.randint(3, 30, (count,), generator=generator),
        finished=torch.ones(count, dtype=torch.bool),
        repetitions=torch.zeros(count),
        variants=torch.arange(count) % 2,
        text_hashes=torch.arange(count),
        prompts=torch.arange(count) // size,
        groups=torch.arange(count) // size * size,
        advantages=torch.zeros(count),
        **normal,
    )


def ranked(seen, rewards, size=4):
    rows = rewards.view(-1, size)
    return replace(seen, advantages=(rows[:, :, None] - rows[:, None]).sign().sum(dim=2).flatten().float() / size)


def centred(values, size=4):
    rows = values.double().view(-1, size, *values.shape[1:])
    return (rows - rows.mean(dim=1, keepdim=True)).flatten(0, 1)


def fitted(*rounds, belief=None, guess=0.0):
    belief = belief or GradientBelief(rounds[0].gradients.shape[1])
    for seen in rounds:
        belief.add(seen)
    kept = Observations.joined(belief.rounds)
    return belief.fit(kept, kept.gradient_products(), kept.advantages, guess)


def judge_model(seen, tone=None):
    return JudgeModel.fit(seen, seen.gradient_products(), torch.eye(6)[:, 4:] if tone is None else tone)


def test_advantages_are_wins_less_losses_within_each_linked_group():
    verdicts = [(0, 1, -1), (0, 2, -1), (1, 2, 0), (4, 5, 1)]
    groups, advantages = advantages_of(verdicts, 8)
    assert groups.tolist() == [0, 0, 0, 3, 4, 4, 6, 7]
    assert advantages.tolist() == pytest.approx([2 / 3, -1 / 3, -1 / 3, 0, -1 / 2, 1 / 2, 0, 0])


@given(SEEDS)
def test_the_belief_is_bayesian_linear_regression_over_all_rounds(seed):
    rounds = [ranked(observations(3, (seed, part)), torch.randn(12, generator=seeded(seed, part))) for part in (0, 1)]
    guess = torch.randn(12, generator=seeded(seed)) / 10
    x, y = (centred(torch.cat([getattr(seen, name) for seen in rounds])) for name in ("gradients", "advantages"))
    ridge = x.square().sum(dim=1).mean() * torch.eye(12)

    def posterior_mean(rows):
        return guess + torch.linalg.solve(x[rows].T @ x[rows] + ridge, x[rows].T @ (y - x @ guess.double())[rows])

    found = fitted(*rounds, guess=guess)
    torch.testing.assert_close(found.mean.double(), posterior_mean(slice(None)), atol=1e-4, rtol=0)
    owner = torch.arange(24) // 4
    left_out = torch.cat([x[owner == prompt] @ posterior_mean(owner != prompt) for prompt in range(6)])
    torch.testing.assert_close(found.left_out.double(), left_out, atol=1e-4, rtol=0)


def test_rounds_that_leave_the_belief_stay_in_its_mean(monkeypatch):
    monkeypatch.setattr(belief_module, "KEPT_REPLIES", 128)
    truth, belief = torch.randn(200, generator=seeded("truth")), GradientBelief(200)
    for part in range(12):
        seen = observations(16, part, dim=200)
        found = fitted(ranked(seen, seen.gradients.float() @ truth), belief=belief)
        belief.close_round(found.next_prior_mean)
    assert [len(seen) for seen in belief.rounds] == [64, 64]
    assert torch.cosine_similarity(fitted(belief=belief).mean, found.mean, dim=0) > 0.999
    assert torch.cosine_similarity(found.mean, truth, dim=0) > 0.8
    assert torch.cosine_similarity(fitted(*belief.rounds).mean, truth, dim=0) < 0.7


def test_the_evidence_is_a_ratio_of_marginal_likelihoods(monkeypatch):
    """With one hypothesis, and the unknown scale integrated out numerically under a flat prior on its logarithm."""
    monkeypatch.setattr(judge_module, "_SIGNAL_SHARES", (0.6,))
    monkeypatch.setattr(judge_module, "_DRAWS", 1)
    seen = observations(6)
    seen = ranked(seen, seen.states[:, 0] + seen.embeddings[:, 0] / 3)
    model = judge_model(seen)
    contrasts = block_diag(*[helmert(4)] * 6)
    parts = judge_module._kernels(seen, seen.gradient_products(), model.tone)
    kernel = sum(weight * part for weight, part in zip(model.weights, parts, strict=True))
    y = contrasts @ seen.advantages.numpy()

    def marginal(covariance):
        return sum(multivariate_normal(cov=scale * covariance).pdf(y) for scale in np.geomspace(1e-2, 1e2, 200))

    ratio = marginal(contrasts @ kernel.double().numpy() @ contrasts.T + 0.4 * np.eye(18)) / marginal(np.eye(18))
    assert model.evidence == pytest.approx(np.log(ratio), abs=1e-3)


@pytest.mark.parametrize(
    "reward",
    [
        lambda seen: seen.states[:, 0],
        lambda seen: seen.opening_states[:, 0],
        lambda seen: seen.embeddings[:, 1] / seen.lengths.sqrt(),
        lambda seen: -(seen.lengths - 16.0).abs(),
        lambda seen: seen.lengths * seen.prompt_states[:, 0].sign(),
        lambda seen: seen.gradients[:, 0].float(),
    ],
    ids=["topic", "opening", "words", "best length", "length by prompt", "only the gradient shows it"],
)
def test_the_model_of_the_judge_ranks_replies_that_were_not_judged(reward):
    seen = observations(96)
    truth, judged = ranked(seen, reward(seen)).advantages, torch.arange(384) < 192
    seen = replace(seen, advantages=truth * judged, groups=torch.where(judged, seen.groups, torch.arange(384)))
    model = judge_model(seen)
    assert model.evidence > 5
    assert (
        torch.cosine_similarity(
            centred(model.predict(seen, seen.gradient_products()).rewards)[192:], truth[192:], dim=0
        )
        > 0.6
    )


@pytest.mark.parametrize(("axis", "is_found"), [(0, True), (9, False)], ids=["a tone", "another direction"])
def test_a_few_verdicts_find_a_preference_for_a_tone_among_hundreds_of_directions(axis, is_found):
    seen = replace(observations(8), embeddings=torch.randn(32, 400, generator=seeded(0)), lengths=torch.full([32], 9))
    seen = ranked(seen, seen.embeddings[:, axis])
    predicted = judge_model(seen, tone=torch.eye(400)[:, :4]).predict(seen, seen.gradient_products())
    assert (predicted.word_weights[axis] > 0.8 * predicted.word_weights.norm()) == is_found
    summed = centred(seen.embeddings @ predicted.word_weights / 3)
    torch.testing.assert_close(summed, centred(predicted.word_rewards), atol=1e-4, rtol=1e-3)


def test_random_verdicts_and_ties_are_no_evidence():
    seen = observations(32)
    evidence = [judge_model(ranked(seen, torch.rand(128, generator=seeded(seed)))).evidence for seed in range(21)]
    assert np.median(evidence) < -1
    assert judge_model(seen).evidence < -1


def test_the_tie_of_two_equal_replies_is_no_evidence():
    seen = observations(16)
    rewards = torch.rand(64, generator=seeded(0))
    places = torch.arange(64).view(16, 4)

    def evidence(columns):
        rows = places[:, columns].flatten()
        chosen = Observations(**{name: value[rows] for name, value in seen.tensors().items()})
        groups = torch.arange(len(rows)) // len(columns) * len(columns)
        return judge_model(ranked(replace(chosen, groups=groups), rewards[rows], len(columns))).evidence

    assert evidence([0, 1, 0, 1]) == pytest.approx(evidence([0, 1]), abs=0.05)


@given(SEEDS, st.floats(0.1, 3), st.floats(0.5, 2.5))
def test_the_step_is_the_best_point_within_the_radius_and_the_ceiling(seed, radius, ceiling):
    slope, start = torch.randn(2, 2, dtype=torch.float64, generator=seeded(seed))
    point = LinearModel(torch.eye(2), start.expand(2, 2), slope).step(start, radius, ceiling)
    grid = start + radius * torch.cartesian_prod(*[torch.linspace(-1, 1, 101, dtype=torch.float64)] * 2)
    allowed = grid[((grid - start).norm(dim=1) <= radius) & (grid.norm(dim=1) <= ceiling)]
    assert point.norm() <= ceiling * 1.001
    if len(allowed):
        assert (point - start).norm() <= radius * 1.001
        assert point @ slope >= (allowed @ slope).max() - 1e-6


def test_the_linear_model_measures_distance_in_kl():
    """Slopes of standard deviation 2 make the Fisher matrix 4, so a distance of 4 is a θ of 2."""
    seen, thetas = observations(2000, dim=3), torch.tensor([[0.5, 0.0, 0.0], [0.0, 0.0, 0.0]])
    seen, slope = replace(seen, gradients=2 * seen.gradients), torch.tensor([0.1, 0.0, 0.0])
    model = LinearModel.fit(seen, thetas, Gradient(slope, centred(seen.gradients.float() @ slope), slope), seen.groups)
    end = model.step(model.points[0], radius=10, ceiling=4).float() @ model.basis
    torch.testing.assert_close(end, torch.tensor([2.0, 0, 0]), atol=0.05, rtol=0)

    # The adapter's KL is 0.5 by that matrix. If it measures four times that, the same distance is half the θ.
    model = model.stretched_to(2.0)
    end = model.step(model.points[0], radius=10, ceiling=4).float() @ model.basis
    torch.testing.assert_close(end, torch.tensor([1.0, 0, 0]), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("reward", "peak", "rises"),
    [
        (lambda x: -((x - 2) ** 2) / 20, 2.0, True),
        (lambda x: x / 5, math.inf, True),
        (lambda x: -x / 5, math.inf, False),
    ],
    ids=["a peak at 2", "always better", "always worse"],
)
def test_the_line_finds_a_planted_peak_and_no_other(reward, peak, rises):
    seen, thetas = observations(2000, dim=3), torch.tensor([[1.5, 0.0, 0.0], [0.0, 0.0, 0.0]])
    rewards = reward(thetas[seen.variants, 0] + seen.gradients[:, 0].float())
    line = Line.of(replace(seen, advantages=centred(rewards).float()), thetas, measured_kl=1.5**2 / 2)
    assert (line.peak(), line.rises()) == (pytest.approx(peak, abs=0.1), rises)


@pytest.mark.parametrize(("shift", "outcome"), [(1.0, "confirmed"), (-1.0, "undone"), (None, "kept")])
def test_a_step_is_tested_by_the_verdicts_between_the_two_adapters_and_ties_undo_nothing(shift, outcome):
    seen = observations(40)
    rewards = torch.zeros(160) if shift is None else seen.states[:, 0] + shift * (seen.variants == 0)
    test = StepTest.head_to_head(seen.variants == 0, seen.groups, ranked(seen, rewards).advantages)
    rows = rewards.view(40, 4)
    gains = (rows[:, ::2, None] - rows[:, None, 1::2]).sign().mean(dim=(1, 2))
    assert (test.gain, test.error) == pytest.approx((gains.mean().item(), sem(gains)))
    assert test.outcome == outcome


def test_on_written_pairs_a_step_is_tested_by_its_margins():
    seen, step = observations(50, size=2), torch.full((12,), 3.0)
    seen = ranked(seen, torch.tensor([1.0, 0.0]).repeat(50), size=2)
    margins = (seen.gradients[::2].float() - seen.gradients[1::2].float()) @ step
    test = StepTest.by_margins(seen, step)
    assert test.gain == pytest.approx(margins.mean().item() / 2, rel=1e-4)
    assert test.win_rate == pytest.approx((margins > 0).float().mean().item())


def test_an_unclear_test_keeps_the_step_and_too_few_groups_make_none():
    assert StepTest(gain=-0.02, error=0.1, win_rate=0.49, groups=8).outcome == "kept"
    few = observations(3)
    assert StepTest.head_to_head(few.variants == 0, few.groups, few.advantages) is None


def test_a_few_directions_are_fitted_in_full_if_they_explain_the_labels_and_hardly_by_chance():
    seen, directions = observations(200), torch.eye(12)[:2] / 100
    truth, noise = torch.tensor([0.5, -0.25] + [0.0] * 10), torch.randn(20, 800, generator=seeded("noise"))
    torch.testing.assert_close(
        least_squares(directions, seen, seen.gradients.float() @ truth + noise[0] / 4), truth, atol=0.03, rtol=0
    )
    assert sum(not least_squares(directions, seen, labels).any() for labels in noise) >= 8


def test_looping_is_charged_for_once_it_has_risen_but_length_is_not():
    seen, loops = observations(200), torch.rand(800, generator=seeded("loops"))
    seen, rewards = replace(seen, repetitions=loops + seen.lengths / 30), seen.states[:, 0]
    charge = centred(rewards - less_repetition(rewards, seen, 0.3))
    assert charge.norm() / centred(rewards).norm() == pytest.approx(0.3, abs=0.01)
    assert torch.cosine_similarity(charge, centred(loops), dim=0) > 0.99
    rises = [Soundness(0.05 + rise, 0, 0).penalties_beside(Soundness(0.05, 0, 0)) for rise in (0.005, 0.02, 0.5)]
    assert rises == pytest.approx([0, 1, 2])


def test_judged_replies_are_compared_in_their_group_and_the_others_by_prompt():
    groups = torch.tensor([0, 0, 2, 2, 4, 4, 6, 7, 8, 9, 10, 11])
    assert replace(observations(3), groups=groups).peers.tolist() == [0, 0, 2, 2, 4, 4, 6, 6, 8, 8, 8, 8]


def test_the_share_of_the_kl_rises_evenly_with_the_evidence():
    assert [earned_share(evidence) for evidence in (-3, -0.2, 0, 0.4, 9)] == pytest.approx([0, 0, 0.25, 0.75, 1])
    assert [earned_share(evidence, limit_is_given=True) for evidence in (-2.2, -1.4)] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("kl", "improving", "unsound", "reach"),
    [(8, True, False, 13), (4, True, False, 12), (8, False, False, 9), (8, True, True, 5.6), (2, True, True, 3)],
)
def test_the_reach_grows_only_while_verdicts_improve_and_falls_for_unsound_text(kl, improving, unsound, reach):
    assert next_reach(9, kl, 13, improving, unsound) == pytest.approx(reach)
