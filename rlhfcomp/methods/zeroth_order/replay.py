"""`replay` for a comparison optimizer: verdicts on sampled replies make a loss, whose signs compare adapters."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import torch
from torch import Tensor

from rlhfcomp.judges.protocol import Ranker, Verdict
from rlhfcomp.methods.interface import Inputs, Round, require_calls, share_evenly
from rlhfcomp.methods.verdict_tr.verdicts import SampledVerdicts
from rlhfcomp.methods.zeroth_order.adapters.adapter import Adapter
from rlhfcomp.methods.zeroth_order.adapters.builder import CALIBRATION_REPLIES, AdapterBuilder
from rlhfcomp.methods.zeroth_order.adapters.logprob_model import LogProbModel
from rlhfcomp.methods.zeroth_order.feedback import LossFeedback
from rlhfcomp.methods.zeroth_order.loss import FOR_SAMPLES, PreferenceBatch, PreferenceBuffer
from rlhfcomp.oracles.protocol import Compare
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import advancing
from rlhfcomp.runs.budgeted_judge import matches_in

STEP_FRACTION = 1 / 16
"""A choice. Margins are taken over a short step. A long step would also reward θ for making the losers' later tokens
unlikely, which does not improve new replies."""
_GRADIENT_STEP = 1e-3


class Replay(LossFeedback):
    step_tolerance = 0.03
    """A step this short moves replies by 0.0005 nats. Stopping there keeps a run's time linear in its judge calls."""

    def __init__(self, inputs: Inputs, builder: AdapterBuilder) -> None:
        super().__init__(inputs, builder)
        assert inputs.judge
        self._judge, self._settings = inputs.judge, inputs.settings.replay
        self._source = SampledVerdicts(inputs)
        self.buffer = PreferenceBuffer(builder, inputs.settings.kl_limit, inputs.settings.replay.cache_tokens)
        self._prompts_used = 0

    def split_calls(self, calls: int, step_cost: int, steps: int, earlier: Sequence[Round]) -> list[int]:
        """The calls are shared evenly, in whole prompts. An extension's rounds are about as large as the first."""
        price = self._source.calls_per_prompt
        if not earlier:  # An extension may add nothing but comparisons.
            require_calls(calls, price, "Judging the replies to one prompt", earlier)
        wanted = round(calls / max(earlier[0].judge_calls, 1)) if earlier else self._settings.rounds
        prompts = calls // price
        return [price * size for size in share_evenly(prompts, max(1, min(wanted, prompts, steps)))]

    def calibration_replies(self, first: Round) -> list[Reply]:
        """The first round's own replies, and more if they are few."""
        taps = self._builder.calibration_taps
        replies = self._source.sample_early(first, taps).replies[: 2 * CALIBRATION_REPLIES]
        return self._source.topped_up(replies, CALIBRATION_REPLIES, taps)

    def open_round(self, adapter: Adapter, this: Round, theta: Tensor) -> Compare | None:
        """Sample at θ, cache the replies' log-probabilities, ask the judge, and add its verdicts to the loss."""
        self._figures = {}
        edit, taps = adapter.edit(theta), self._builder.taps
        replies = self._source.replies_to_judge(this, self._prompts_used, edit, taps=taps).replies
        if replies:
            with self._clock("caching"):
                logprobs = self._builder.logprob_model(adapter, replies, theta)
            with self._clock("judging"):
                batch = PreferenceBatch(logprobs, self._judge_replies(adapter, logprobs, replies, this), STEP_FRACTION)
            self.buffer.add(batch)
            self._prompts_used += len(replies) // self._settings.replies_per_prompt
            self._figures["pairs"] = len(batch.pairs)
            if theta.any() and len(batch.pairs):  # θ was not fitted to these verdicts, so they test it.
                self._figures["agreement"] = (batch.margins(theta[None]) > 0).double().mean().item()
        return self._oracle(adapter)

    def estimate_kl(self, adapter: Adapter, theta: Tensor) -> float:
        """The estimate uses the newest replies, which are the most like those that θ would write."""
        batches = self.buffer.batches
        return batches[-1].logprobs.kl(theta) if batches else adapter.approximate_kl(theta).item()

    def restore_round(self, tensors: Mapping[str, Tensor]) -> None:
        super().restore_round(tensors)
        self._prompts_used += len(tensors.get("0/lengths", ())) // self._settings.replies_per_prompt

    def _judge_replies(self, adapter: Adapter, logprobs: LogProbModel, replies: list[Reply], this: Round) -> Tensor:
        """(pairs, 2): each winner and its loser, as indices into `replies`. Ties are left out."""
        judge, size = self._judge, self._settings.replies_per_prompt
        groups = self._source.groups(replies, self._prompts_used)
        pairs = [pair for start in range(0, len(replies), size) for pair in combinations(range(start, start + size), 2)]
        label = f"Round {this.number}: judging"
        if isinstance(judge.inner, Ranker):
            with advancing(label, len(groups), "prompts") as advance:
                verdicts = judge.rank(groups, advance)
        else:
            matches = [item for name, group in groups.items() for item in matches_in(name, group).items()]
            unequal = [row for row, (_, match) in enumerate(matches) if match.first != match.second]
            count = this.judge_calls // judge.inner.calls_per_match
            asked = [unequal[row] for row in choose_pairs(adapter, logprobs, torch.tensor(pairs)[unequal], count)]
            pairs = [pairs[row] for row in asked]
            with advancing(label, len(asked), "pairs") as advance:
                verdicts = judge.decide(dict(matches[row] for row in asked), advance)
        ordered = [
            pair if verdict == Verdict.FIRST else pair[::-1]
            for pair, verdict in zip(pairs, verdicts, strict=True)
            if verdict
        ]
        return torch.tensor(ordered, dtype=torch.long).view(-1, 2)


def choose_pairs(adapter: Adapter, logprobs: LogProbModel, candidates: Tensor, count: int) -> list[int]:
    """The `count` rows of `candidates` whose verdicts would say the most about θ, by greedy D-optimal design.

    A verdict informs on θ along d = ∇log π(first) - ∇log π(second). The next pair is the one with the most
    variance dᵀΣd, where Σ is the covariance of θ under the prior and the pairs chosen so far.
    """
    grads = logprobs.log_ratios(_GRADIENT_STEP * torch.eye(adapter.dim, dtype=torch.float64)).T / _GRADIENT_STEP
    differences = grads[candidates[:, 0]] - grads[candidates[:, 1]]
    # On the scale of the loss, a pair has the precision ddᵀ / 4 and the prior has prior_strength / 2 · P.
    gains = differences @ torch.linalg.inv(2 * FOR_SAMPLES.prior_strength * adapter.prior_precision)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        variances = (gains * differences).sum(dim=1)
        variances[chosen] = -torch.inf
        chosen.append(best := int(variances.argmax()))
        gains = gains - torch.outer(differences @ gains[best], gains[best]) / (1 + variances[best])
    return sorted(chosen)
