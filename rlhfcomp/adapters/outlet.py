"""The stretch from the last block's MLP projection to the head, as a formula.

No attention follows that projection, so a push added to its output changes each token on its own:

    hidden = final(rest + inner(output + push))

`inner` is the extra norm of models such as Gemma 2, and is the identity in most.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from rlhfcomp.adapters.anatomy import Anatomy, weight_of
from rlhfcomp.adapters.norm import Norm
from rlhfcomp.policy.hooks import Tap, recording, rewriting
from rlhfcomp.policy.policy import Policy

Trace = Mapping[str, Tensor]


@dataclass(frozen=True)
class Outlet:
    layer: str
    inner: Norm | None
    final: Norm
    taps: Mapping[str, Tap]
    """What a trace needs: the projection's `input`, the final norm's `stream`, and for `inner` the `output`."""

    @classmethod
    def of(cls, policy: Policy, anatomy: Anatomy) -> Self | None:
        """None where the formula does not hold, as after a mixture of experts."""
        model, layer, names = policy.model, anatomy.writers[-1], anatomy.after_last_writer
        modules = [model.get_submodule(name) for name in names]
        if len(modules) not in (1, 2) or any("Norm" not in type(module).__name__ for module in modules):
            return None
        weight = weight_of(model.get_submodule(layer))
        *inner, final = (Norm.of(module, len(weight), like=weight) for module in modules)
        taps = {"input": Tap(layer, "input"), "stream": Tap(names[-1], "input")}
        if inner:
            taps["output"] = Tap(layer, "output")
        outlet = cls(layer, inner[0] if inner else None, final, taps)
        return outlet if outlet._agrees_with(policy) else None

    def hidden(self, trace: Trace, push: Tensor) -> Tensor:
        """The final hidden states, had `push` been added to the projection's output."""
        if self.inner:
            push = self.inner(trace["output"].float() + push) - self.inner(trace["output"].float())
        return self.final(trace["stream"].float() + push)

    def pull_back(self, trace: Trace, covector: Tensor) -> Tensor:
        """The gradient in the push of covector · hidden."""
        gradient = self.final.pull_back(trace["stream"].float(), covector)
        return self.inner.pull_back(trace["output"].float(), gradient) if self.inner else gradient

    @torch.no_grad()
    def _agrees_with(self, policy: Policy) -> bool:
        model = policy.model
        head_name = next(name for name, module in model.named_modules() if module is policy.head.projection)
        tokens = torch.arange(4, device=model.device)[None]

        def run(push: Tensor) -> Trace:
            with (
                rewriting(model.get_submodule(self.layer), lambda _, output: output + push.to(output)),
                recording(model, {**self.taps, "hidden": Tap(head_name, "input")}) as seen,
            ):
                model(input_ids=tokens, use_cache=False)
            return {tap: value.reshape(tokens.numel(), -1).float() for tap, value in seen.items()}

        before = run(torch.zeros(()))
        direction = torch.randn(len(self.final.gain), generator=torch.Generator().manual_seed(0))
        push = direction.to(model.device) * before.get("output", before["stream"]).std() / 2
        after = run(push)["hidden"]
        error, change = (self.hidden(before, push) - after).norm(), (after - before["hidden"]).norm()
        return bool(error <= change * max(1e-3, 16 * torch.finfo(model.dtype).eps))
