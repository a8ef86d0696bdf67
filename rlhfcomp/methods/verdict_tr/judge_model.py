"""A model of the judge: a Gaussian process on its verdicts, which ranks further replies for no judge call.

    advantage = f(reply) - the mean of f over its group + noise,        f ~ GP(0, Σₖ weightₖ · kernelₖ)

Each kernel is one thing that a judge may care about. The weights and the noise are unknown, so fixed draws from their
prior are averaged by marginal likelihood. The mean likelihood is also the evidence that the verdicts depend on the
replies at all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlhfcomp.methods.verdict_tr.belief import Observations, centre

# The constants in this file are choices.
_CONCENTRATIONS = (0.45, 0.3, 0.3, 0.15, 0.2, 0.15, 0.25)
"""The Dirichlet prior over the weights of `_kernels`. Values under 1 say that a judge cares about few things."""
_SIGNAL_SHARES = (0.1, 0.3, 0.6, 0.85)
"""How much of the advantages' variance f may explain. Each is equally likely."""
_DRAWS = 128
_ALL_TIES = -10.0
"""The evidence of verdicts that are all ties, which have no likelihood ratio."""


@dataclass(frozen=True)
class Prediction:
    """Posterior means, for every reply that is kept, judged or not."""

    rewards: Tensor
    """(replies,): f."""
    word_rewards: Tensor
    """(replies,): the part of f that is a sum over the reply's tokens."""
    word_weights: Tensor
    """(width,): a token's term in that sum is proportional to its embedding · word_weights."""


@dataclass(frozen=True)
class JudgeModel:
    weights: Tensor
    """The posterior mean of the kernels' weights. They add up to 1 minus the noise's variance."""
    evidence: float
    """The log of the Bayes factor against a judge whose verdicts are pure noise."""
    tone: Tensor

    @classmethod
    def fit(cls, seen: Observations, gradient_products: Tensor, tone: Tensor) -> Self:
        """`tone` holds the `tone_directions`."""
        seen = seen.counting_equal_replies_once()
        shares = torch.tensor(_SIGNAL_SHARES).repeat(_DRAWS // len(_SIGNAL_SHARES))
        draws = torch.tensor(np.random.default_rng(0).dirichlet(_CONCENTRATIONS, _DRAWS)).float() * shares[:, None]
        if not seen.advantages.any():
            return cls(draws.mean(dim=0), _ALL_TIES, tone)
        judged = seen.judged
        groups, advantages = seen.groups[judged], seen.advantages[judged]
        kernels = torch.stack([centre(kernel[judged], groups) for kernel in _kernels(seen, gradient_products, tone)])
        group_count = len(groups.unique())

        def log_likelihood_ratio(weights: Tensor) -> Tensor:
            """The alternative is pure noise, with the advantages' scale integrated out of both."""
            factor = _cholesky(torch.tensordot(weights, kernels, dims=1), noise := 1 - weights.sum())
            whitened = torch.linalg.solve_triangular(factor, advantages[:, None], upper=False)
            # A group's mean is zero by construction, so it is no observation.
            half_log_det = factor.diagonal().log().sum() - group_count * noise.log() / 2
            return -(len(groups) - group_count) * (whitened.norm() / advantages.norm()).log() - half_log_det

        ratios = torch.stack([log_likelihood_ratio(weights) for weights in draws])
        return cls(ratios.softmax(dim=0) @ draws, ratios.logsumexp(dim=0).item() - math.log(_DRAWS), tone)

    def predict(self, seen: Observations, gradient_products: Tensor) -> Prediction:
        seen = seen.counting_equal_replies_once()
        judged = seen.judged
        parts = zip(self.weights, _kernels(seen, gradient_products, self.tone), strict=True)
        kernels = (weight * kernel for weight, kernel in parts)
        of_words, of_tone = next(kernels), next(kernels)
        total = sum(kernels, of_words + of_tone)
        factor = _cholesky(centre(total[judged], seen.groups[judged]), 1 - self.weights.sum())
        alpha = torch.cholesky_solve(seen.advantages[judged, None], factor)[:, 0]

        features = _word_features(seen)
        liked = alpha @ features[judged]
        # Each of the two kernels has weights for the words, which are scaled to give that kernel's part of f.
        word_weights = sum(
            weights * (kernel @ alpha).norm() / (features @ weights).norm().clamp(min=1e-30)
            for kernel, weights in ((of_words, liked), (of_tone, self.tone @ (liked @ self.tone)))
        )
        return Prediction(total @ alpha, (of_words + of_tone) @ alpha, torch.as_tensor(word_weights))


def _kernels(seen: Observations, gradient_products: Tensor, tone: Tensor) -> Iterator[Tensor]:
    """Each is (replies, judged replies), with its columns centred within groups and a mean variance of 1."""
    judged, groups = seen.judged, seen.groups[seen.judged]

    def linear(features: Tensor) -> Tensor:
        return features @ features[judged].T

    def scaled(kernel: Tensor) -> Tensor:
        kernel = centre(kernel.T, groups).T
        variance = kernel[judged].diagonal().mean()
        return kernel / variance if variance > 1e-6 else torch.zeros_like(kernel)

    # The reply's words, their tone, what it is about, and how it opens.
    yield scaled(linear(words := _word_features(seen)))
    yield scaled(linear(words @ tone))
    yield scaled(linear(_standardized(seen.states)))
    yield scaled(linear(_standardized(seen.opening_states)))
    # Its length, which may have an optimum, and whether it ended by itself.
    length = _standardized(seen.lengths[:, None].float())
    nearness = torch.exp(-(length - length[judged].T).square() / 2)
    yield scaled(linear(length) + 3 * nearness + 2 * linear(seen.finished[:, None].float()))
    # The right length may depend on the prompt.
    yield scaled(linear(normalize(_standardized(seen.prompt_states))) * linear(centre(length, seen.prompts)))
    # Its gradient. This kernel sees any preference that the adapter can learn, if less sharply than the others.
    yield scaled(gradient_products[:, judged] / gradient_products.diagonal().mean().clamp(min=1e-20))


def _word_features(seen: Observations) -> Tensor:
    """The sum of a reply's centred embeddings, divided by the root of its length to give all lengths one variance."""
    lengths = seen.lengths[:, None]
    return (seen.embeddings - lengths * seen.embeddings.sum(dim=0) / lengths.sum()) / lengths.sqrt()


def _standardized(features: Tensor) -> Tensor:
    return (features - features.mean(dim=0)) / features.std(dim=0).clamp(min=1e-4)


def _cholesky(kernel: Tensor, noise: Tensor) -> Tensor:
    kernel.diagonal().add_(noise)
    return torch.linalg.cholesky(kernel)
