"""Distilling a hint into a LoRA that needs no prompt.

It minimizes KL(teacher ‖ π) at every token of some replies, which takes no judge call. It has no learning rate either.
That KL is zero at its minimum, so Polyak's step applies: loss · g / |g|².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rlhfcomp import distributed
from rlhfcomp.methods.interface import Inputs
from rlhfcomp.methods.kl_search import TARGET_SHARE, scale_by_sampling
from rlhfcomp.methods.linalg import fix_signs, truncated_svd
from rlhfcomp.methods.verdict_tr.adapter import LoraSpace, activations, with_unit_energy
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.methods.verdict_tr.hints import Teacher
from rlhfcomp.methods.verdict_tr.soundness import Soundness
from rlhfcomp.policy.context_window import prompts_that_fit
from rlhfcomp.policy.edits import Edit
from rlhfcomp.policy.instructions import as_reply_to
from rlhfcomp.policy.replies import Activations, Reply, trace_of
from rlhfcomp.progress import advancing, say
from rlhfcomp.samplers.requests import PromptStream
from rlhfcomp.seeds import seeded

# The constants in this file are choices, made on hints for SmolLM2, GPT-2 and Qwen.
_HINTED_REPLIES, _OWN_REPLIES = 48, 64
DISTILLED_REPLIES = _HINTED_REPLIES + _OWN_REPLIES
_REPLIES_PER_STEP, _REPLIES_FOR_THE_GATES, _REPLIES_FOR_THE_KL = 4, 24, 24
_MOMENTUM = 0.6
"""A batch's noise shortens Polyak's step. Momentum adds up the direction that all batches share."""
_WIDE_GATES, _GATE_DAMPING = 128, 100.0
"""The damping is in units of the last gate's variance. Whitening the gates further slowed the fit."""
_LARGEST_FALL = 0.5
"""By the gradient, a step removes at most this share of its batch's loss. Longer ones overshot on a tiny model."""
HINT_SHARE = 0.7
"""A hint may take this share of a given `max_kl`. The rest is left for the verdicts to improve on it."""


@dataclass(frozen=True)
class Distilled:
    edit: Edit
    kl: float
    """The KL from the base model."""
    replies: list[Reply]
    """The LoRA wrote these half way through its fit."""
    text: Soundness
    """The soundness of the base model's replies under the hint."""


def distil(inputs: Inputs, differentiator: Differentiator, teacher: Teacher, rank: int) -> Distilled | None:
    """The teacher as a LoRA. None if no prompt leaves room for its instruction in the model's window.

    The first pass is over replies written under the instruction. The second is over the LoRA's own replies, and
    corrects its slips.
    """
    policy = inputs.policy
    prompts = [prompt for prompt in inputs.prompts if prompts_that_fit(policy, [teacher.prompt_for(prompt)])]
    if not prompts:
        return None
    requests = PromptStream(prompts, inputs.seed, "distil").first(DISTILLED_REPLIES)
    first, second = requests[:_HINTED_REPLIES], requests[_HINTED_REPLIES:]

    with advancing("Writing replies under the hint", len(first), "replies") as advance:
        told = [replace(request, prompt=teacher.prompt_for(request.prompt)) for request in first]
        hinted = inputs.sampler.sample(told, taps={}, advance=advance)
    hinted = [as_reply_to(policy, request.prompt, reply) for request, reply in zip(first, hinted, strict=True)]
    text, space = Soundness.of(hinted), _wide_space(differentiator, hinted[:_REPLIES_FOR_THE_GATES], inputs.seed)
    theta = _descend(differentiator, space, torch.zeros(space.dim), teacher.guiding(hinted), (1.0, 0.3))

    with advancing("Writing replies without the hint", len(second), "replies") as advance:
        own = inputs.sampler.sample(second, _narrowed(space, theta, rank), advance=advance)
    if Soundness.of(own).fault_beside(text):
        teacher = replace(teacher, guidance=0.0)
    shown = teacher.guiding(teacher.reading(own))
    edit = _narrowed(space, _descend(differentiator, space, theta, shown, (0.7, 0.0)), rank)

    some = shown[:_REPLIES_FOR_THE_KL]
    kl = policy.head.kl(trace_of(some, "teacher"), trace_of(some, "plain")).sum().item() / len(some)
    return Distilled(*_within_max_kl(inputs, edit, kl), own, text)


def _within_max_kl(inputs: Inputs, hint: Edit, kl: float) -> tuple[Edit, float]:
    """The hint and its KL. It is weakened if `max_kl` has no room for all of it."""
    if (max_kl := inputs.settings.max_kl) is None or kl <= (target := HINT_SHARE * TARGET_SHARE * max_kl):
        return hint, kl
    say(
        f"The hint moves the model by {kl:.1f} nats, so max_kl ({max_kl:g}) holds only a part of it. "
        "Leave max_kl out to keep all of it."
    )
    scale, kl = scale_by_sampling(inputs, hint.scaled, max_kl, target_kl=target, replies=DISTILLED_REPLIES // 2)
    return hint.scaled(scale), kl


def _wide_space(differentiator: Differentiator, replies: Sequence[Reply], seed: int) -> LoraSpace:
    """It has many gates and every axis, since it is not yet known which of them the hint needs."""
    gates, axes = {}, {}
    for layer, inputs, grads in activations(differentiator, replies):
        _, sizes, rows = truncated_svd(inputs, _WIDE_GATES, seeded(seed, "distil", layer))
        damping = _GATE_DAMPING * sizes[-1].clamp(min=sizes[0] / 100) ** 2
        gates[layer] = fix_signs(rows.T).T * (sizes**2 + damping).rsqrt()[:, None]
        axes[layer] = with_unit_energy(torch.eye(grads.shape[1], device=grads.device), gates[layer], inputs, grads)
    return LoraSpace(gates, axes, differentiator.changes_cache, final_gain=None)


def _descend(
    differentiator: Differentiator,
    space: LoraSpace,
    theta: Tensor,
    replies: Sequence[Reply],
    shares: tuple[float, float],
) -> Tensor:
    """One pass over the replies. The step size moves linearly between these two shares of Polyak's."""

    def loss_and_gradient(_: Reply, trace: Activations) -> tuple[float, Tensor]:
        return trace["kl"].sum().item(), space.gradient(trace).cpu()

    def one_pass() -> Tensor:
        point, velocity = theta, torch.zeros_like(theta)
        for start in range(0, len(replies), _REPLIES_PER_STEP):
            batch, edit = replies[start : start + _REPLIES_PER_STEP], space.edit(point)
            found = differentiator.differentiate(batch, edit, loss_and_gradient, advance=advance)
            loss, downhill = max(0.0, sum(one for one, _ in found)), torch.stack([one for _, one in found]).sum(dim=0)
            share = shares[0] + (shares[1] - shares[0]) * start / len(replies)
            velocity = _MOMENTUM * velocity + share * loss * downhill / downhill.square().sum().clamp(min=1e-20)
            if (fall := velocity @ downhill) > _LARGEST_FALL * loss:
                velocity = velocity * (_LARGEST_FALL * loss / fall)
            point = point + velocity
        return point

    with advancing("Distilling the hint", len(replies), "replies") as advance:
        # Each step needs the one before, and is too small to share, so one process takes them all.
        return distributed.on_main(one_pass)


def _narrowed(space: LoraSpace, theta: Tensor, rank: int) -> Edit:
    """The nearest LoRA of that rank."""
    cores = {layer: core[0].cpu() for layer, core in space.cores(theta[None]).items()}
    kept = {layer: fix_signs(torch.linalg.svd(core, False).Vh[:rank].T) for layer, core in cores.items()}
    gates = {layer: kept[layer].T.to(wide) @ wide for layer, wide in space.gates.items()}
    return replace(space, gates=gates).edit(torch.cat([(cores[layer] @ kept[layer]).flatten() for layer in cores]))
