"""Hints: the first round's verdicts say which to keep, and those are distilled into a LoRA that needs no prompt.

Distilling minimizes KL(π_hinted ‖ π) at every token of some hinted replies, which takes no judge call. It has no
learning rate either. That KL is zero at its minimum, so Polyak's step applies: θ += loss · g / |g|².
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rlhfcomp.adapters.learned import LearnedBuilder, LoraSpace, Trace, fit_axes, with_unit_energy
from rlhfcomp.adapters.whitening import fix_signs, truncated_svd
from rlhfcomp.feedback.base import RoundReplies
from rlhfcomp.feedback.sampled_verdicts import GROUPS_TO_JUDGE_A_HINT
from rlhfcomp.judges.protocol import Verdict
from rlhfcomp.policy.context_window import prompts_that_fit
from rlhfcomp.policy.edits import Edit
from rlhfcomp.policy.instructions import as_reply_to, with_instruction
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import Advance, advancing
from rlhfcomp.samplers.requests import PromptStream
from rlhfcomp.seeds import seeded
from rlhfcomp.training.job import Job
from rlhfcomp.training.verdict_tr.belief import advantages_of
from rlhfcomp.training.verdict_tr.step import StepTest

# These are choices, tried on Qwen2.5-Coder-0.5B with a hint that no benchmark uses.
DISTILLED_REPLIES, _REPLIES_PER_STEP = 96, 4
_WIDE_GATES = 128
_GATE_DAMPING, _AXIS_DAMPING = 1.0, 4.0


def trials(
    drawn: RoundReplies, verdicts: Sequence[tuple[int, int, Verdict]], hints: Sequence[str]
) -> dict[str, StepTest | None]:
    """How each hint's replies did against the plain ones. None if too few were judged to say."""
    groups, advantages = advantages_of(verdicts, len(drawn.replies))
    under = torch.tensor(drawn.hints)
    return {hint: StepTest.head_to_head(under == n, groups, advantages) for n, hint in enumerate(hints, start=1)}


def worth_keeping(trials: Mapping[str, StepTest | None]) -> list[str]:
    """A hint has the benefit of the doubt. It goes if it lost, or if it gained nothing where another one did."""
    judged = {hint: test for hint, test in trials.items() if test and test.groups >= GROUPS_TO_JUDGE_A_HINT}
    one_helps = any(test.outcome == "confirmed" for test in judged.values())
    dropped = {hint for hint, test in judged.items() if test.gain < -test.error or (one_helps and test.gain <= 0)}
    return [hint for hint in trials if hint not in dropped]


def hinted_replies(job: Job, instruction: str) -> list[Reply]:
    """Written under the instruction, as replies to the plain prompts. Each has the writer's states as `teacher`."""
    policy = job.policy
    prompts = [p for p in job.tuning_prompts if prompts_that_fit(policy, [with_instruction(policy, p, instruction)])]
    requests = PromptStream(prompts, job.recipe.seed, "distil").first(DISTILLED_REPLIES if prompts else 0)
    told = [replace(request, prompt=with_instruction(policy, request.prompt, instruction)) for request in requests]
    with advancing("Writing replies under the hint", len(told), "replies") as advance:
        replies = job.sampler.sample(told, taps={}, advance=advance) if told else []
    return [
        replace(as_reply_to(policy, request.prompt, reply), trace={"teacher": reply.trace["hidden"]})
        for request, reply in zip(requests, replies, strict=True)
    ]


def distil(builder: LearnedBuilder, replies: Sequence[Reply], seed: int) -> Edit:
    """The hint as a LoRA of half the adapter's rank.

    A first pass with many gates finds which of them the hint needs. A second pass fits the few that are kept.
    """
    with advancing("Distilling the hint", 2 * len(replies), "replies") as advance:
        space = _wide_space(builder, replies[: len(replies) // 2], seed)
        theta = _descend(builder, space, torch.zeros(space.dim), replies, (1.0, 1.0), advance)
        space, theta = _narrowed(space, theta, -(-builder.gate_count // 2))
        return space.edit(_descend(builder, space, theta, replies, (0.5, 0.0), advance))


def _wide_space(builder: LearnedBuilder, replies: Sequence[Reply], seed: int) -> LoraSpace:
    """Gates and axes are whitened, so that a gradient step comes close to a Gauss-Newton step."""
    gates, axes = {}, {}
    for layer, inputs, grads in builder.activations(replies):
        generator = seeded(seed, "distil", layer)
        _, sizes, rows = truncated_svd(inputs, _WIDE_GATES, generator)
        damping = _GATE_DAMPING * sizes[-1].clamp(min=sizes[0] / 100) ** 2
        gates[layer] = fix_signs(rows.T).T * (sizes**2 + damping).rsqrt()[:, None]
        axes[layer] = with_unit_energy(fit_axes(grads, True, generator, _AXIS_DAMPING), gates[layer], inputs, grads)
    return LoraSpace(gates, axes, builder.changes_cache, final_gain=None)


def _descend(
    builder: LearnedBuilder,
    space: LoraSpace,
    theta: Tensor,
    replies: Sequence[Reply],
    shares: tuple[float, float],
    advance: Advance,
) -> Tensor:
    """One pass over the replies. Its steps go from the first of these shares of Polyak's step to the second."""

    def loss_and_gradient(_: Reply, trace: Trace) -> tuple[float, Tensor]:
        return trace["kl"].sum().item(), space.gradient(trace).cpu()

    for start in range(0, len(replies), _REPLIES_PER_STEP):
        batch = replies[start : start + _REPLIES_PER_STEP]
        losses, gradients = zip(
            *builder.differentiate(batch, space.edit(theta), loss_and_gradient, advance=advance), strict=True
        )
        downhill = torch.stack(gradients).sum(dim=0)
        share = shares[0] + (shares[1] - shares[0]) * start / len(replies)
        theta = theta + share * max(0.0, sum(losses)) * downhill / downhill.square().sum().clamp(min=1e-20)
    return theta


def _narrowed(space: LoraSpace, theta: Tensor, rank: int) -> tuple[LoraSpace, Tensor]:
    """Each layer's nearest change of that rank, with its own gates."""
    cores = {layer: core[0].cpu() for layer, core in space.cores(theta[None]).items()}
    kept = {layer: fix_signs(torch.linalg.svd(core, False).Vh[:rank].T) for layer, core in cores.items()}
    gates = {layer: kept[layer].T.to(wide) @ wide for layer, wide in space.gates.items()}
    return replace(space, gates=gates), torch.cat([(cores[layer] @ kept[layer]).flatten() for layer in cores])
