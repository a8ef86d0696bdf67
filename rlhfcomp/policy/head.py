"""The language-model head: from final hidden states to log-probabilities."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from rlhfcomp import distributed
from rlhfcomp.errors import UserError
from rlhfcomp.models.cpu_kernels import PackedWeights
from rlhfcomp.models.hooks import rewriting
from rlhfcomp.models.linear_layers import plain_linear

LOGIT_ROWS = 128
"""The most positions whose full-vocabulary logits exist at once, however large the batch."""
_LARGEST_MEAN_LOGIT = 32
"""From here on, bfloat16 rounds a logit in steps of a quarter or more. GPT-2's logits lie near -100."""
_CPU_CACHE_LOGITS = 2**18
"""On a CPU, the softmax runs on about this many logits at a time, so that its steps stay in the processor's cache."""


@dataclass(frozen=True)
class Head:
    """logits = squash(projection(hidden)), where squash is the model's scale and soft cap, then temperature."""

    projection: nn.Linear
    """The model's output layer. It is a plain copy if that is quantized, offloaded, on another device, or centred."""
    scale: float
    cap: float | None
    temperature: float
    kernels: PackedWeights | None = None

    @classmethod
    def of(cls, model: PreTrainedModel, temperature: float) -> Self:
        """Architectures name the scale and the cap in many ways, so both are measured."""
        own = model.get_output_embeddings()
        projection = plain_linear(own, model)
        probes = torch.tensor([2.0**-7, 1.0, -3.0, 2.0**14], device=projection.weight.device)

        mean_logits = []

        def inject(_: Tensor, output: Tensor) -> Tensor:
            mean_logits.append(output.float().mean().item())
            return probes.to(output.device).repeat(output.shape[-1])[: output.shape[-1]].expand_as(output)

        with torch.no_grad(), rewriting(own, inject):
            token = torch.zeros(1, 1, dtype=torch.long, device=probes.device)
            logits = model(input_ids=token, use_cache=False).logits[0, -1, : len(probes)].to(probes)
        slope_near, slope_far = (logits / probes)[[0, -1]].tolist()
        capped = slope_far < slope_near / 2
        head = cls(projection, slope_near if capped else slope_far, logits[-1].item() if capped else None, temperature)
        if not torch.allclose(head.squash(probes) * temperature, logits, rtol=0.02):
            raise UserError(
                f"{type(model).__name__} reworks its logits by more than a scale and a soft cap, "
                "which is not supported. Choose a model of another architecture."
            )
        if not capped and projection.weight.element_size() < 4 and abs(mean_logits[0]) > _LARGEST_MEAN_LOGIT:
            return replace(head, projection=_centred(projection))
        return head

    def project(self, hidden: Tensor) -> Tensor:
        return self._logits(hidden).float()

    def squash(self, projected: Tensor) -> Tensor:
        if self.cap is None:
            return projected * (self.scale / self.temperature)
        return torch.tanh(projected * (self.scale / self.cap)) * (self.cap / self.temperature)

    def slope(self, projected: Tensor) -> Tensor:
        """The derivative of `squash`."""
        saturation = 0 * projected if self.cap is None else torch.tanh(projected * (self.scale / self.cap))
        return (1 - saturation**2) * (self.scale / self.temperature)

    def chunks(self, *per_token: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Slices of per-token tensors, on the model's device, whose logits are few enough to hold."""
        for parts in zip(*(tensor.split(LOGIT_ROWS) for tensor in per_token), strict=True):
            yield tuple(part.to(self.projection.weight.device) for part in parts)

    def distribution(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The projected logits, and the probabilities."""
        projected = self.project(hidden)
        return projected, self.squash(projected).softmax(dim=-1)

    def probabilities(self, hidden: Tensor) -> Iterator[Tensor]:
        """Each position's next-token distribution, a few positions at a time."""
        for (states,) in self.chunks(hidden):
            for (logits,) in self._slices(self._logits(states)):
                yield self.squash(logits.float()).softmax(dim=-1)

    def log_probs(self, hidden: Tensor, tokens: Tensor) -> Tensor:
        """The log-probability of each token, given the hidden state before it."""

        def of_chunk(states: Tensor, taken: Tensor) -> list[Tensor]:
            slices = self._slices(self._logits(states), taken)
            return [self._log_softmax(logits).gather(1, token[:, None])[:, 0] for logits, token in slices]

        return self._map(of_chunk, hidden, tokens)

    def kl(self, hidden: Tensor, base_hidden: Tensor) -> Tensor:
        """For each position, the exact KL of the next-token distribution from the base one."""
        return self.kl_and_log_probs(hidden, base_hidden, torch.zeros(len(hidden), dtype=torch.long))[0]

    def kl_and_log_probs(self, hidden: Tensor, base_hidden: Tensor, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """`kl` and `log_probs` from the same logits."""

        def of_slice(ours: Tensor, base: Tensor, token: Tensor) -> Tensor:
            log_p = self._log_softmax(ours)
            return torch.stack([self._divergence(log_p, base), log_p.gather(1, token[:, None])[:, 0]], dim=1)

        def of_chunk(ours: Tensor, base: Tensor, taken: Tensor) -> list[Tensor]:
            return [of_slice(*parts) for parts in self._slices(self._logits(ours), self._logits(base), taken)]

        kl, log_probs = self._map(of_chunk, hidden, base_hidden, tokens).unbind(dim=1)
        return kl.clamp(min=0), log_probs

    @torch.no_grad()
    def logprob_grad(self, hidden: Tensor, tokens: Tensor) -> Tensor:
        """The gradient of each token's log-probability in the hidden state before it: ((onehot - π) · squash') W."""
        grads = torch.empty(hidden.shape, device=self.projection.weight.device)
        for states, taken, rows in self.chunks(hidden, tokens, grads):
            # Each slice of the logits is overwritten by its gradient.
            for logits, token in self._slices(chunk := self._logits(states), taken):
                errors = self.squash(logits.float()).softmax(dim=-1).neg_()
                errors[torch.arange(len(token), device=token.device), token] += 1
                logits.copy_(self._times_slope(errors, logits))
            rows.copy_(self._hidden_grad(chunk))
        return grads

    @torch.no_grad()
    def kl_with_grad(self, teacher_hidden: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """For each position, KL(teacher ‖ π) of the next token, and its gradient in `hidden`."""
        device = self.projection.weight.device
        kl, grads = torch.empty(len(hidden), device=device), torch.empty(hidden.shape, device=device)
        for teacher, states, kl_rows, grad_rows in self.chunks(teacher_hidden, hidden, kl, grads):
            for logits, target, own_kl in self._slices(chunk := self._logits(states), self._logits(teacher), kl_rows):
                own_kl.copy_(self._divergence(self._log_softmax(target), logits))
                errors = self.squash(logits.float()).softmax(dim=-1) - self.squash(target.float()).softmax(dim=-1)
                logits.copy_(self._times_slope(errors, logits))
            grad_rows.copy_(self._hidden_grad(chunk))
        return kl, grads

    @torch.no_grad()
    def _map(self, of_chunk: Callable[..., list[Tensor]], *per_token: Tensor) -> Tensor:
        """The processes share the chunks. Each chunk moves to the device only when its turn comes."""

        def work(parts: tuple[Tensor, ...]) -> list[float | list[float]]:
            # Results are kept as lists, because small tensors between the large logits would fragment the heap.
            return torch.cat(of_chunk(*(part.to(self.projection.weight.device) for part in parts))).tolist()

        chunks = list(zip(*(tensor.split(LOGIT_ROWS) for tensor in per_token), strict=True))
        return torch.tensor([*chain(*distributed.map_over_processes(work, chunks))], dtype=torch.float64)

    def _logits(self, hidden: Tensor) -> Tensor:
        """The logits before `squash`, in the model's precision."""
        hidden = hidden.to(self.projection.weight)
        return self.kernels.run(self.projection, hidden) if self.kernels else self.projection(hidden)

    def _hidden_grad(self, logit_grad: Tensor) -> Tensor:
        projection, kernels = self.projection, self.kernels
        return kernels.run_backwards(projection, logit_grad) if kernels else logit_grad @ projection.weight

    def _slices(self, logits: Tensor, *per_token: Tensor) -> Iterator[tuple[Tensor, ...]]:
        rows = max(1, _CPU_CACHE_LOGITS * torch.get_num_threads() // logits.shape[1]) if logits.is_cpu else LOGIT_ROWS
        return zip(*(tensor.split(rows) for tensor in (logits, *per_token)), strict=True)

    def _log_softmax(self, logits: Tensor) -> Tensor:
        return self.squash(logits.float()).log_softmax(dim=-1)

    def _divergence(self, log_p: Tensor, other: Tensor) -> Tensor:
        """The KL of these log-probabilities from the distribution that the `other` logits give."""
        return (log_p.softmax(dim=-1) * (log_p - self._log_softmax(other))).sum(dim=1)

    def _times_slope(self, errors: Tensor, logits: Tensor) -> Tensor:
        return errors.mul_(self.slope(logits.float()) if self.cap else self.scale / self.temperature)


@torch.no_grad()
def _centred(projection: nn.Linear) -> nn.Linear:
    """A copy whose logits are all shifted to lie around 0, where they round finely. The softmax is the same."""
    weight, centred = projection.weight, nn.Linear(projection.in_features, projection.out_features, device="meta")
    centred.weight = nn.Parameter(weight - weight.mean(dim=0), requires_grad=False)
    centred.register_parameter("bias", projection.bias)
    return centred
