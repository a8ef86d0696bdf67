"""Holding an adapter to `max_kl`: by an estimate after each round, and by measurement at the end.

Both rest on the KL growing about as the square of θ's length.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.builder import AdapterBuilder
from rlhfcomp.data.settings import USUAL_HELD_OUT
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.replies import Reply, lengths_of, tokens_of, trace_of
from rlhfcomp.progress import Advance, advancing
from rlhfcomp.samplers.requests import PromptStream, Request
from rlhfcomp.training.job import Job

CHECK_REPLIES = 96
TARGET_SHARE = 0.86
"""The share of the limit that rounds aim for, so that the final check, with its margin, tends to pass at once."""
_MARGIN = 2.33
"""In standard errors: a second sample, such as the held-out one, exceeds the bound about once in 100."""
_CLOSE_ENOUGH = 0.75
"""If the first bound is under this share of the limit, θ is scaled up once."""
_FEWEST_CHECK_REPLIES, _CHECK_SHARE = 48, 1 / 7
"""A short run checks on this share of the replies that it has read, which keeps the check near a tenth of its time."""
_NEAR = 1.0
"""In √(2 · KL). An adapter this close writes much the same replies, so they are read again and not sampled anew."""
_LEAST_EFFECTIVE_SHARE = 0.3
"""Of the replies. Importance weights that leave fewer have no standard error to speak of."""
_MOST_OVER_A_SQUARE = 1.5
"""A KL that grows this much faster comes from a kind of reply that the sample lacks, and no weights can make up for."""
_NARROW_MISS = 0.92
_MOST_GROWTH = 3
_STEEPEST_POWER = 6.0
_CLOSED_BRACKET = 1.03
_MOST_ATTEMPTS = 12
"""A limit that is still not met then lies under the model's rounding errors, and only the base model keeps to it."""
OUT_OF_REACH = (
    "No strength of the adapter measured under max_kl, so the export is the base model. A limit this small is lost in "
    "rounding. Raise max_kl, or set dtype to float32."
)


def scale_to_kl(x: Tensor, estimate_kl: Callable[[Tensor], float], limit: float) -> Tensor:
    """x, scaled down until its estimated KL is about `limit` at most. It is never scaled up."""
    scale = 1.0
    for _ in range(4):
        scale = min(1.0, scale * math.sqrt(limit / max(estimate_kl(scale * x), 1e-12)))
    return scale * x


def enforce_kl_limit(
    job: Job, builder: AdapterBuilder, adapter: Adapter, theta: Tensor, max_length: float
) -> tuple[Tensor, float]:
    """θ, rescaled to at most `max_length` so that it keeps to `max_kl`, and its KL on fresh replies."""
    if not theta.any():
        return theta, 0.0
    max_kl, requests = job.recipe.kl_limit, _check_requests(job)
    for attempt in range(_MOST_ATTEMPTS):
        with advancing("Checking the KL", len(requests), "replies") as advance:
            replies = job.sampler.sample(requests, adapter.edit(theta), builder.taps, advance)
            kl = builder.measure_kl(adapter, replies, theta)
        bound = _upper_bound(job, kl)
        max_scale = max_length / max(theta.norm().item(), 1e-300)
        if bound <= max_kl and (bound >= _CLOSE_ENOUGH * max_kl or max_scale < 1.05 or attempt > 0):
            return theta, kl.mean().item()
        # Each failure aims lower, so the loop ends even where KL grows slower than a square.
        theta = theta * min(max_scale, math.sqrt(0.95 ** (1 + attempt**2) * max_kl / max(bound, 1e-12)))
    return 0 * theta, 0.0


@dataclass(frozen=True)
class Fit:
    strength: float = 0.0
    kl: float = 0.0
    replies: Sequence[Reply] = ()
    """Those that the KL was measured on. They were written at about this strength."""


def check_size(replies_read: int) -> int:
    """How many replies measure the KL, after a run that has read so many."""
    return min(CHECK_REPLIES, max(_FEWEST_CHECK_REPLIES, round(_CHECK_SHARE * replies_read)))


def fit_strength(
    job: Job,
    edit_at: Callable[[float], Edit],
    wanted_kl: float,
    max_kl: float,
    count: int,
    reference: Edit = BASE,
    strongest: float = math.inf,
) -> Fit:
    """The strength at which an adapter has about `wanted_kl` from `reference`, and keeps to `max_kl`.

    The KL is measured on `count` fresh replies.
    """
    if not wanted_kl:
        return Fit()
    requests = _check_requests(job)[:count]
    strength, sample, too_weak, too_strong = 1.0, None, Fit(), math.inf
    measured: list[tuple[float, float]] = []
    for attempt in range(_MOST_ATTEMPTS):
        with advancing("Checking the KL", count, "replies") as advance:
            if sample is None or (kl := sample.kl_at(strength, advance)) is None:
                sample = _Sample(job, requests, edit_at, strength, advance, reference)
                kl = sample.kl
        mean, bound = kl.mean().item(), _upper_bound(job, kl)
        if mean <= 1e-12:  # It is so weak that rounding swallows it.
            break
        room, over = min(wanted_kl / mean, max_kl / bound), min(1.0, max_kl / bound)
        if room > 1 and strength >= strongest:
            return Fit(strength, mean, sample.replies)
        most_room = max(1.1, 1 + kl.std().item() / math.sqrt(count) / mean)  # A closer aim would chase noise.
        if over >= _NARROW_MISS and (0.85 < room < most_room or abs(mean - wanted_kl) < max_kl / 25):
            # The KL falls at least in proportion to the strength, so a narrow miss needs no further measurement.
            return Fit(strength * over, mean * over**2, sample.replies)
        too_weak, too_strong = (Fit(strength, mean, sample.replies), too_strong) if room > 1 else (too_weak, strength)
        measured.append((strength, mean))
        strength = min(strongest, strength * (0.97 * min(room, 16)) ** (1 / _power_of(measured)))
        if too_strong == math.inf and attempt >= _MOST_GROWTH:
            break
        if too_weak.strength and too_strong < math.inf:
            if (ratio := too_strong / too_weak.strength) < _CLOSED_BRACKET:
                break
            # Where a rare kind of reply takes over, the KL is far from a square, so the guess keeps off both ends.
            strength = min(max(strength, too_weak.strength * ratio**0.3), too_weak.strength * ratio**0.7)
    return too_weak


def _power_of(measured: Sequence[tuple[float, float]]) -> float:
    """The p of KL ∝ strengthᵖ between the last two strengths. It passes 2 where a rare kind of reply takes over."""
    if len(measured) < 2 or measured[-1][0] == measured[-2][0]:
        return 2.0
    (before, kl_before), (last, kl) = measured[-2:]
    return min(max(math.log(kl / kl_before) / math.log(last / before), 2.0), _STEEPEST_POWER)


class _Sample:
    """Replies of the adapter at one strength. `kl` has each one's Σₜ KL(π(· | y<t) ‖ π_base(· | y<t))."""

    def __init__(
        self,
        job: Job,
        requests: list[Request],
        edit_at: Callable[[float], Edit],
        strength: float,
        advance: Advance,
        reference: Edit = BASE,
    ) -> None:
        self._policy, self._edit_at, self._strength = job.policy, edit_at, strength
        self.replies = job.sampler.sample(requests, edit_at(strength), {}, advance)
        self._own = trace_of(self.replies, "hidden")
        self._base = trace_of(self._policy.teacher_force(self.replies, reference), "hidden")
        self._rounding = self._policy.rounding_kl(self.replies, edit_at(strength))
        self.kl = self._by_position(self._policy.head.kl(self._own, self._base)).sum(dim=1) - self._rounding

    def kl_at(self, strength: float, advance: Advance) -> Tensor | None:
        """Values whose mean and standard error are those of the KL at another strength, or None if it is too far.

        Each position is weighted by how much likelier the other strength is to write the tokens before it.
        """
        if abs(strength / self._strength - 1) * math.sqrt(2 * max(0.0, self.kl.mean().item())) > _NEAR:
            return None
        head, tokens = self._policy.head, tokens_of(self.replies)
        read = self._policy.teacher_force(self.replies, self._edit_at(strength), advance=advance)
        hidden = trace_of(read, "hidden")
        log_ratios = self._by_position(head.log_probs(hidden, tokens) - head.log_probs(self._own, tokens))
        weights = (log_ratios.cumsum(dim=1) - log_ratios).softmax(dim=0)
        if 1 / weights.square().sum(dim=0).max() < _LEAST_EFFECTIVE_SHARE * len(weights):
            return None
        kl = self._by_position(head.kl(hidden, self._base))
        means = (weights * kl).sum(dim=0)
        if (
            means.sum() - self._rounding.mean()
            > _MOST_OVER_A_SQUARE * (strength / self._strength) ** 2 * self.kl.mean()
        ):
            return None
        return means.sum() + len(kl) * (weights * (kl - means)).sum(dim=1) - self._rounding

    def _by_position(self, per_token: Tensor) -> Tensor:
        """(replies, positions), with zeros after a reply's end."""
        return pad_sequence(list(per_token.split(lengths_of(self.replies).tolist())), batch_first=True)


def _check_requests(job: Job) -> list[Request]:
    return PromptStream(job.tuning_prompts, job.recipe.seed, "kl").first(CHECK_REPLIES)


def _upper_bound(job: Job, kl: Tensor) -> float:
    """What must stay under the limit: a bound for the mean KL of a second sample.

    mean + margin · std · √(1 / replies + 1 / size of the second sample)
    """
    # The held-out set has no say in the adapter. It had until format 4, and those runs keep their margin.
    second_sample = USUAL_HELD_OUT if job.first_format >= 4 else len(job.held_out_prompts)
    return (kl.mean() + _MARGIN * kl.std() * math.sqrt(1 / len(kl) + 1 / second_sample)).item()
