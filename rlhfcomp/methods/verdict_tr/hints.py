"""Hints: the first round's verdicts say which to keep, and those are distilled into a LoRA that needs no prompt.

Distilling minimizes KL(π_hinted ‖ π) at every token of some hinted replies, which takes no judge call. It has no
learning rate either. That KL is zero at its minimum, so Polyak's step applies: θ += loss · g / |g|².
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rlhfcomp import distributed
from rlhfcomp.methods.interface import Inputs
from rlhfcomp.methods.kl_search import TARGET_SHARE, scale_by_sampling
from rlhfcomp.methods.linalg import fix_signs, truncated_svd
from rlhfcomp.methods.verdict_tr.adapter import LoraSpace, activations, fit_axes, with_unit_energy
from rlhfcomp.methods.verdict_tr.belief import advantages_of
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.methods.verdict_tr.trust_region import StepTest
from rlhfcomp.methods.verdict_tr.verdicts import GROUPS_TO_JUDGE_A_HINT, RoundReplies, Verdicts
from rlhfcomp.policy.context_window import prompts_that_fit
from rlhfcomp.policy.edits import Edit
from rlhfcomp.policy.instructions import as_reply_to, with_instruction
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Activations, Reply, trace_of
from rlhfcomp.progress import Advance, advancing, say
from rlhfcomp.samplers.requests import PromptStream
from rlhfcomp.seeds import seeded

# The constants in this file are choices.
DISTILLED_REPLIES, _REPLIES_PER_STEP, _REPLIES_FOR_THE_KL = 120, 4, 32
_HELD_BACK = 0.2
"""This share of the replies is kept out of the fit, and chooses among the `_SCALES`."""
_SCALES = (1.0, 1.25, 1.5, 1.75, 2.0)
_WIDE_GATES = 128
_GATE_DAMPING, _AXIS_DAMPING = 1.0, 4.0
HINT_SHARE = 0.7
"""A hint may take this share of a given `max_kl`. The rest is left for the verdicts to improve on it."""


def try_hints(hints: Sequence[str], drawn: RoundReplies, verdicts: Verdicts) -> tuple[dict[str, float], list[str]]:
    """Each hint's win rate against the plain replies, and the hints to keep.

    A hint is dropped only if it lost, or if it gained nothing while another hint did.
    """
    groups, advantages = advantages_of(verdicts, len(drawn.replies))
    under = torch.tensor(drawn.hints)
    tests = {hint: StepTest.head_to_head(under == n, groups, advantages) for n, hint in enumerate(hints, start=1)}
    judged = {hint: test for hint, test in tests.items() if test and test.groups >= GROUPS_TO_JUDGE_A_HINT}
    one_helps = any(test.outcome == "confirmed" for test in judged.values())
    dropped = {hint for hint, test in judged.items() if test.gain < -test.error or (one_helps and test.gain <= 0)}
    for hint, test in tests.items():
        result = f"won {test.win_rate:.2f} on {test.groups} prompts" if test else "got too few verdicts to judge"
        say(f"The hint '{hint}' {result}, and is {'dropped' if hint in dropped else 'kept'}.")
    win_rates = {hint: test.win_rate for hint, test in tests.items() if test}
    return win_rates, [hint for hint in hints if hint not in dropped]


def hinted_replies(inputs: Inputs, instruction: str) -> list[Reply]:
    """Replies written under the instruction, as answers to the plain prompts. `teacher` is the writer's states."""
    policy = inputs.policy
    prompts = [p for p in inputs.prompts if prompts_that_fit(policy, [with_instruction(policy, p, instruction)])]
    requests = PromptStream(prompts, inputs.seed, "distil").first(DISTILLED_REPLIES if prompts else 0)
    told = [replace(request, prompt=with_instruction(policy, request.prompt, instruction)) for request in requests]
    with advancing("Writing replies under the hint", len(told), "replies") as advance:
        replies = inputs.sampler.sample(told, taps={}, advance=advance) if told else []
    return [
        replace(as_reply_to(policy, request.prompt, reply), trace={"teacher": reply.trace["hidden"]})
        for request, reply in zip(requests, replies, strict=True)
    ]


def distil(inputs: Inputs, differentiator: Differentiator, replies: Sequence[Reply], rank: int) -> tuple[Edit, float]:
    """The hint as an edit, and its KL from the base model. It is weakened if `max_kl` has no room for all of it."""
    some = [replace(reply, trace={"hidden": reply.trace["teacher"]}) for reply in replies[:_REPLIES_FOR_THE_KL]]
    kl, max_kl = inputs.policy.kl_from_base(some).mean().item(), inputs.settings.max_kl
    # Each step needs the one before, and is too small to share, so one process takes them all.
    hint = distributed.on_main(lambda: _fit_lora(differentiator, replies, rank, inputs.seed).to("cpu"))
    hint = hint.to(inputs.policy.model.device)
    if max_kl is None or kl <= (target := HINT_SHARE * TARGET_SHARE * max_kl):
        return hint, kl
    say(
        f"The hint moves the model by {kl:.1f} nats, so max_kl ({max_kl:g}) holds only a part of it. "
        "Leave max_kl out to keep all of it."
    )
    scale, kl = scale_by_sampling(inputs, hint.scaled, max_kl, target_kl=target, replies=DISTILLED_REPLIES // 2)
    return hint.scaled(scale), kl


def _fit_lora(differentiator: Differentiator, replies: Sequence[Reply], rank: int, seed: int) -> Edit:
    """A first pass with many gates finds those that the hint needs. A second pass fits the `rank` that are kept."""
    fitted = round((1 - _HELD_BACK) * len(replies))
    replies, held_back = replies[:fitted], replies[fitted:]
    with advancing("Distilling the hint", 2 * len(replies), "replies") as advance:
        space = _wide_space(differentiator, replies[: len(replies) // 2], seed)
        theta = _descend(differentiator, space, torch.zeros(space.dim), replies, (1.0, 1.0), advance)
        space, theta = _narrowed(space, theta, rank)
        edit = space.edit(_descend(differentiator, space, theta, replies, (0.5, 0.0), advance))
    return _at_best_scale(differentiator.policy, edit, held_back)


def _at_best_scale(policy: Policy, edit: Edit, replies: Sequence[Reply]) -> Edit:
    """Two passes leave the LoRA too weak on new prompts, so it grows for as long as its loss on these replies falls."""
    teacher, best, least_loss = trace_of(replies, "teacher"), edit, math.inf
    for scaled in map(edit.scaled, _SCALES):
        loss = policy.head.kl(teacher, trace_of(policy.teacher_force(replies, scaled), "hidden")).sum().item()
        if loss >= least_loss:
            break
        best, least_loss = scaled, loss
    return best


def _wide_space(differentiator: Differentiator, replies: Sequence[Reply], seed: int) -> LoraSpace:
    """Gates and axes are whitened, so that a gradient step comes close to a Gauss-Newton step."""
    gates, axes = {}, {}
    for layer, inputs, grads in activations(differentiator, replies):
        generator = seeded(seed, "distil", layer)
        _, sizes, rows = truncated_svd(inputs, _WIDE_GATES, generator)
        damping = _GATE_DAMPING * sizes[-1].clamp(min=sizes[0] / 100) ** 2
        gates[layer] = fix_signs(rows.T).T * (sizes**2 + damping).rsqrt()[:, None]
        axes[layer] = with_unit_energy(fit_axes(grads, True, generator, _AXIS_DAMPING), gates[layer], inputs, grads)
    return LoraSpace(gates, axes, differentiator.changes_cache, final_gain=None)


def _descend(
    differentiator: Differentiator,
    space: LoraSpace,
    theta: Tensor,
    replies: Sequence[Reply],
    shares: tuple[float, float],
    advance: Advance,
) -> Tensor:
    """One pass over the replies. The step size moves linearly between these two shares of Polyak's."""

    def loss_and_gradient(_: Reply, trace: Activations) -> tuple[float, Tensor]:
        return trace["kl"].sum().item(), space.gradient(trace).cpu()

    for start in range(0, len(replies), _REPLIES_PER_STEP):
        batch = replies[start : start + _REPLIES_PER_STEP]
        losses, gradients = zip(
            *differentiator.differentiate(batch, space.edit(theta), loss_and_gradient, advance=advance), strict=True
        )
        downhill = torch.stack(gradients).sum(dim=0)
        share = shares[0] + (shares[1] - shares[0]) * start / len(replies)
        theta = theta + share * max(0.0, sum(losses)) * downhill / downhill.square().sum().clamp(min=1e-20)
    return theta


def _narrowed(space: LoraSpace, theta: Tensor, rank: int) -> tuple[LoraSpace, Tensor]:
    """The nearest LoRA of that rank, in a space with its own gates."""
    cores = {layer: core[0].cpu() for layer, core in space.cores(theta[None]).items()}
    kept = {layer: fix_signs(torch.linalg.svd(core, False).Vh[:rank].T) for layer, core in cores.items()}
    gates = {layer: kept[layer].T.to(wide) @ wide for layer, wide in space.gates.items()}
    return replace(space, gates=gates), torch.cat([(cores[layer] @ kept[layer]).flatten() for layer in cores])
