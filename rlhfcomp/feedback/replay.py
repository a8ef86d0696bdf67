"""`replay`: sample replies, have them judged once, then compare adapters on those verdicts for free."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import torch
from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.blueprint import CALIBRATION_REPLIES, Blueprint
from rlhfcomp.adapters.scorer import Scorer
from rlhfcomp.data.records import Prompt
from rlhfcomp.feedback.evidence_store import EvidenceStore
from rlhfcomp.feedback.ledger import Group, Ledger, matches_in
from rlhfcomp.feedback.objective import Evidence
from rlhfcomp.feedback.pair_choice import choose_pairs
from rlhfcomp.feedback.prompt_stream import PromptStream
from rlhfcomp.feedback.protocol import Round
from rlhfcomp.feedback.settings import ReplaySettings
from rlhfcomp.judges.protocol import Judge, Ranker, Verdict
from rlhfcomp.oracles.protocol import Compare
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.policy import Taps
from rlhfcomp.policy.replies import Reply, Request
from rlhfcomp.progress import advancing
from rlhfcomp.timing import Stopwatch

STRIDE = 1 / 16
"""A long step would also reward θ for disturbing the losers' contexts, which does nothing for new replies."""


def calls_per_prompt(judge: Judge, settings: ReplaySettings) -> int:
    """A ranker scores every reply. Any other judge sees one pair for every two replies."""
    replies = settings.replies_per_prompt
    return replies if isinstance(judge, Ranker) else replies // 2 * judge.calls_per_match


class Replay:
    def __init__(
        self,
        blueprint: Blueprint,
        ledger: Ledger,
        prompts: Sequence[Prompt],
        settings: ReplaySettings,
        max_kl: float,
        seed: int,
        clock: Stopwatch,
    ) -> None:
        self._blueprint, self._ledger, self._settings, self._clock = blueprint, ledger, settings, clock
        self._stream = PromptStream(prompts, seed, "replay")
        self._extra = PromptStream(prompts, seed, "calibration")
        self.store = EvidenceStore(blueprint, max_kl, settings.cache_tokens)
        self._prompts_used = 0
        self._sampled_for_calibration: list[Reply] = []
        self._figures: dict[str, float] = {}

    def calibration_replies(self, first: Round) -> list[Reply]:
        """The first round's own replies, and more if they are few."""
        taps = self._blueprint.calibration_taps
        replies = self._sampled_for_calibration = self._sample_round(first, BASE, taps)
        more = self._sample(self._extra.first(CALIBRATION_REPLIES - len(replies)), BASE, taps, "Calibrating")
        return replies[: 2 * CALIBRATION_REPLIES] + more

    def open_round(self, adapter: Adapter, this: Round, theta: Tensor) -> Compare | None:
        self._figures = {}
        replies = self._sampled_for_calibration or self._sample_round(this, adapter.edit(theta), self._blueprint.taps)
        self._sampled_for_calibration = []
        if replies:
            with self._clock("caching"):
                scorer = self._blueprint.scorer(adapter, replies, theta)
            with self._clock("judging"):
                evidence = Evidence(scorer, self._judge(adapter, scorer, replies, this), STRIDE)
            self.store.add(evidence)
            self._prompts_used += len(replies) // self._settings.replies_per_prompt
            self._figures["pairs"] = len(evidence.pairs)
            if theta.any() and len(evidence.pairs):  # θ has not seen these verdicts, so they test it.
                self._figures["agreement"] = (evidence.margins(theta[None]) > 0).double().mean().item()
        return self.store.oracle(adapter)

    def estimate_kl(self, adapter: Adapter, theta: Tensor) -> float:
        return self.store.estimate_kl(adapter, theta)

    def close_round(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        return self._figures, self.store.take_unsaved()

    def restore_round(self, adapter: Adapter, tensors: Mapping[str, Tensor]) -> None:
        self.store.restore(tensors)
        self._prompts_used += len(tensors.get("0/lengths", ())) // self._settings.replies_per_prompt

    def _sample_round(self, this: Round, edit: Edit, taps: Taps) -> list[Reply]:
        size = self._settings.replies_per_prompt
        prompts = this.judge_calls // calls_per_prompt(self._ledger.judge, self._settings)
        places = range(self._prompts_used, self._prompts_used + prompts)
        requests = [self._stream.request(place, reply) for place in places for reply in range(size)]
        replies = []
        if this.number == 1 and isinstance(self._ledger.judge, Ranker):
            # One prompt goes ahead, so that a broken reward function shows within seconds.
            with self._clock("sampling"):
                replies = self._blueprint.policy.sample(requests[:size], edit, taps)
            with self._clock("judging"):
                self._ledger.rank(self._groups(replies))
        return replies + self._sample(requests[len(replies) :], edit, taps, f"Round {this.number}: sampling")

    def _sample(self, requests: list[Request], edit: Edit, taps: Taps, label: str) -> list[Reply]:
        if not requests:
            return []
        with self._clock("sampling"), advancing(label, len(requests), "replies") as advance:
            return self._blueprint.policy.sample(requests, edit, taps, advance)

    def _groups(self, replies: list[Reply]) -> dict[str, Group]:
        size = self._settings.replies_per_prompt
        return {
            f"prompt-{self._prompts_used + start // size}": (
                replies[start].prompt,
                [reply.text for reply in replies[start : start + size]],
            )
            for start in range(0, len(replies), size)
        }

    def _judge(self, adapter: Adapter, scorer: Scorer, replies: list[Reply], this: Round) -> Tensor:
        """The winners and losers, as rows of indices into `replies`."""
        judge, size, groups = self._ledger.judge, self._settings.replies_per_prompt, self._groups(replies)
        pairs = [pair for start in range(0, len(replies), size) for pair in combinations(range(start, start + size), 2)]
        label = f"Round {this.number}: judging"
        if isinstance(judge, Ranker):
            with advancing(label, len(groups), "prompts") as advance:
                verdicts = self._ledger.rank(groups, advance)
        else:
            matches = [item for name, group in groups.items() for item in matches_in(name, group).items()]
            unequal = [row for row, (_, match) in enumerate(matches) if match.first != match.second]
            candidates = torch.tensor(pairs)[unequal]
            worth = choose_pairs(adapter, scorer, candidates, this.judge_calls // judge.calls_per_match)
            pairs = [pairs[unequal[row]] for row in worth]
            with advancing(label, len(worth), "pairs") as advance:
                verdicts = self._ledger.decide(dict(matches[unequal[row]] for row in worth), advance)
        ordered = [
            pair if verdict == Verdict.FIRST else pair[::-1]
            for pair, verdict in zip(pairs, verdicts, strict=True)
            if verdict
        ]
        return torch.tensor(ordered, dtype=torch.long).view(-1, 2)
