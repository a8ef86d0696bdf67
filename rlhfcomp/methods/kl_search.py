"""The search for the scale at which an adapter keeps to a KL limit.

`search_scale` is the search. `scale_to_estimate` runs it on a cheap estimate of the KL, and `scale_by_sampling` on
fresh replies.
"""

import math
from collections.abc import Callable, Sequence

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rlhfcomp.data.settings import USUAL_HELD_OUT
from rlhfcomp.methods.interface import Inputs
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.replies import Reply, lengths_of, tokens_of, trace_of
from rlhfcomp.progress import Advance, advancing
from rlhfcomp.samplers.base import Sampler
from rlhfcomp.samplers.requests import PromptStream, Request

# The constants in this file are choices.
CHECK_REPLIES = 96
TARGET_SHARE = 0.86
"""Rounds aim for this share of the limit, so that the final check and its margin usually pass at once."""
_MARGIN = 2.33
"""In standard errors. A second sample, such as the held-out one, exceeds the bound about once in 100."""
_SAMPLED_WINDOW = (0.84, 1.08)
"""A measured KL between these shares of its limit ends the search. A closer aim would chase sampling noise."""
_NO_KL = 1e-12
"""A measured KL this small means that rounding has swallowed the adapter."""
_MAX_TRIALS = 12
_MIN_EXPONENT, _MAX_EXPONENT = 1.0, 6.0
_CLOSED_BRACKET = 1.03
_MAX_REWEIGHTED_DISTANCE = 1.0
"""As √(2 · KL). An adapter this close writes similar replies, so they are reweighted and not sampled again."""
_MIN_EFFECTIVE_SHARE = 0.3
"""Importance weights must leave this share of the replies effective, or their standard error is unreliable."""
_MAX_EXCESS_GROWTH = 1.5
"""Reweighting is refused if the KL exceeds quadratic growth by this factor. The sample then lacks a kind of reply."""
OUT_OF_REACH = (
    "No strength of the adapter measured under max_kl, so the export is the base model. A limit this small is lost in "
    "rounding. Raise max_kl, or set dtype to float32."
)


def search_scale(usage_at: Callable[[float], float], window: tuple[float, float], max_scale: float) -> float:
    """A scale whose usage lies in `window`, where usage is the KL as a share of its limit. The search starts at 1.

    Failing that, it returns the largest scale that it found to be under the window, which may be 0.
    """
    scale, exponent, too_weak, too_strong = 1.0, 2.0, 0.0, math.inf
    last: tuple[float, float] | None = None
    for _ in range(_MAX_TRIALS):
        usage = max(usage_at(scale), _NO_KL)
        if usage <= window[1] and (usage >= window[0] or scale >= max_scale):
            return scale
        too_weak, too_strong = (scale, too_strong) if usage < window[0] else (too_weak, scale)
        # The KL grows about as the square of the scale, and much faster where a rare kind of reply takes over.
        if last:
            exponent = min(max(math.log(usage / last[1]) / math.log(scale / last[0]), _MIN_EXPONENT), _MAX_EXPONENT)
        last = scale, usage
        scale = min(max_scale, scale * (math.sqrt(math.prod(window)) / usage) ** (1 / exponent))
        if not too_weak < scale < too_strong:  # The guess has left the bracket, so the bracket is halved.
            if too_strong < _CLOSED_BRACKET * too_weak:
                break
            scale = math.sqrt(too_weak * too_strong)
    return too_weak


def scale_to_estimate(theta: Tensor, estimate_kl: Callable[[Tensor], float], limit: float) -> Tensor:
    """θ, scaled down until its estimated KL is at most `limit`. It is never scaled up."""
    return theta * search_scale(lambda scale: estimate_kl(scale * theta) / limit, (1 - 1e-6, 1 + 1e-6), max_scale=1)


def scale_by_sampling(
    inputs: Inputs,
    edit_at: Callable[[float], Edit],
    max_kl: float,
    *,
    max_scale: float = 1.0,
    target_kl: float = math.inf,
    replies: int = CHECK_REPLIES,
    reference: Edit = BASE,
    lower_target: Callable[[Sequence[Reply], float], float | None] = lambda replies, kl: None,
) -> tuple[float, float]:
    """The scale at which the adapter keeps to `max_kl` with a margin, and to about `target_kl`, and its KL there.

    The KL is from `reference`. `lower_target` sees each fresh sample and its KL, and may return a new target.
    """
    requests = PromptStream(inputs.prompts, inputs.seed, "kl").first(replies)
    # The size of the held-out set must not change the adapter. Runs from before format 4 keep their old margin.
    second_sample = USUAL_HELD_OUT if inputs.first_format >= 4 else inputs.held_out_count
    measured = {0.0: (0.0, 0.0)}  # For each scale, the mean KL and its bound.
    sample: KLSample | None = None

    def usage_at(scale: float) -> float:
        nonlocal sample, target_kl
        with advancing("Checking the KL", replies, "replies") as advance:
            if sample is None or (kl := sample.reweighted(scale, advance)) is None:
                sample = KLSample(inputs.sampler, requests, edit_at, scale, reference, advance)
                kl = sample.kl
                if lower := lower_target(sample.replies, kl.mean().item()):
                    sample, target_kl = None, min(target_kl, lower)
        mean = kl.mean().item()
        bound = mean + _MARGIN * kl.std().item() * math.sqrt(1 / replies + 1 / second_sample)
        measured[scale] = mean, bound
        return max(bound / max_kl, mean / target_kl)

    scale = search_scale(usage_at, _SAMPLED_WINDOW, max_scale)
    mean, bound = measured[scale]
    if mean <= _NO_KL:
        return 0.0, 0.0
    # The KL falls at least in proportion to the scale, so a small excess is removed without measuring again.
    shrink = min(1.0, max_kl / bound)
    return scale * shrink, mean * shrink**2


class KLSample:
    """Replies of the adapter at one scale. `kl` holds each one's Σₜ KL(π(· | y<t) ‖ π_reference(· | y<t))."""

    def __init__(
        self,
        sampler: Sampler,
        requests: Sequence[Request],
        edit_at: Callable[[float], Edit],
        scale: float,
        reference: Edit,
        advance: Advance,
    ) -> None:
        self._policy, self._edit_at, self._scale = sampler.policy, edit_at, scale
        self.replies = sampler.sample(requests, edit_at(scale), {}, advance)
        self._reference = trace_of(self._policy.teacher_force(self.replies, reference), "hidden")
        self._rounding = self._policy.rounding_kl(self.replies, edit_at(scale))
        kl, self._log_probs = self._read(self.replies)
        self.kl = kl.sum(dim=1) - self._rounding

    def reweighted(self, scale: float, advance: Advance) -> Tensor | None:
        """Values with the mean and standard error of the KL at another scale, or None if that scale is too far off.

        Each position has an importance weight: how much likelier the other scale makes the tokens before it.
        """
        ratio, own_kl = scale / self._scale, self.kl.mean().item()
        if abs(ratio - 1) * math.sqrt(2 * max(0.0, own_kl)) > _MAX_REWEIGHTED_DISTANCE:
            return None
        kl, log_probs = self._read(self._policy.teacher_force(self.replies, self._edit_at(scale), advance=advance))
        log_ratios = log_probs - self._log_probs
        weights = (log_ratios.cumsum(dim=1) - log_ratios).softmax(dim=0)
        if 1 / weights.square().sum(dim=0).max() < _MIN_EFFECTIVE_SHARE * len(weights):
            return None
        means = (weights * kl).sum(dim=0)
        values = means.sum() + len(kl) * (weights * (kl - means)).sum(dim=1) - self._rounding
        return values if values.mean() <= _MAX_EXCESS_GROWTH * ratio**2 * own_kl else None

    def _read(self, traced: Sequence[Reply]) -> list[Tensor]:
        """Each position's KL and its token's log-probability, as (replies, positions) with zeros after the end."""
        found = self._policy.head.kl_and_log_probs(trace_of(traced, "hidden"), self._reference, tokens_of(traced))
        return [pad_sequence(list(values.split(lengths_of(traced).tolist())), batch_first=True) for values in found]
