"""`learned`: a LoRA on the MLP and attention of several blocks, whose directions come from the verdicts.

    ΔW(θ) = axes · Θ · gates            Θ is one layer's share of θ, as a (width, gates) matrix

A gate is a principal axis of the layer's input, so how strongly it fires depends on the context. The axes are the
principal ones of δ = ∂ log π(reply) / ∂ (the layer's output). Both are fixed once, before tuning. A reply's
gradient in Θ then needs no gradient of any weight:

    ∂ log π(reply) / ∂Θ = Σ over its tokens of (axesᵀ δ)(gates · input)ᵀ

The sum may also cover the end of the prompt, where the adapter can mark what the reply should copy. The LoRA acts on
the rest of a long prompt too, which only the KL check takes into account.

The last layer keeps all its axes, and its first gate is close to 1 everywhere, so it can hold any token bias. For
long replies its second gate tracks the position. A bias on the stop tokens through these two gates controls where a
reply ends, which the gradient of hundreds of tokens would hide in its noise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlhfcomp.errors import UserError
from rlhfcomp.methods.linalg import fix_signs, ridge_regression, truncated_svd
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.models.hooks import Tap, recording, skipping
from rlhfcomp.policy.edits import BASE, Edit, LowRank
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Activations, Reply, evenly_spaced, lengths_of, replies_with, tokens_of
from rlhfcomp.seeds import seeded

# The constants in this file are choices, made on the judges in benchmarks/preferences/development.py.
_WIDTH = 128
_DAMPING = 4.0
"""Added to δ's eigenvalues, in units of their mean. Full whitening would favour axes that need very long steps."""
_GATE_POWER = 0.5
"""A gate is divided by its singular value to this power, which is half way to whitening."""
_CALIBRATION_TOKENS = 4096
"""The most tokens whose activations are kept."""
_TOKENS_TO_READ, _LEAST_REPLIES_TO_READ = 1024, 8
"""On GPT-2, gates and axes from 16 short replies served as well as those from 64."""
_LONG_REPLY = 64
"""The mean number of tokens from which the adapter steers where replies end."""
_MIN_RANK_TO_STEER_ENDING = 4
"""The ending takes two gates, and a hint may take half of all the gates."""
_POSITION_OFFSET = 16
"""This keeps a reply's first few tokens from dominating the logarithm of the position."""


@dataclass(frozen=True)
class LoraSpace:
    """The space of LoRAs that share these gates and axes. θ is the layers' Θ, flattened and joined."""

    gates: Mapping[str, Tensor]
    """For each layer: (gates, inputs). It is the LoRA's A."""
    axes: Mapping[str, Tensor]
    """For each layer: (outputs, width)."""
    changes_cache: bool
    final_gain: Tensor | None
    """(outputs,): the gain of the norms after the last layer. None if anything else lies before the head."""
    origin: Mapping[str, Tensor] = field(default_factory=dict)
    """For each layer: (outputs, gates), the LoRA's B at θ = 0. It holds a distilled hint, and is empty without one."""
    stop_weights: Tensor | None = None
    """The weights for a `token_bias` that favours stop tokens. Only long replies have them."""

    @property
    def dim(self) -> int:
        return sum(self._sizes())

    def edit(self, thetas: Tensor) -> Edit:
        """One variant for each row of `thetas`, which is (variants, dim) or (dim,)."""
        cores = self.cores(torch.atleast_2d(thetas))
        ups = {layer: self.axes[layer] @ core + self.origin.get(layer, 0) for layer, core in cores.items()}
        return Edit({layer: LowRank(self.gates[layer], up) for layer, up in ups.items()}, self.changes_cache)

    def gradient(self, trace: Activations) -> Tensor:
        """(dim,): ∇θ log π of one reply, from its trace by `Differentiator.differentiate`."""
        parts = [
            (trace[f"{layer} grad"].float() @ axes).T @ (trace[f"{layer} input"].float() @ self.gates[layer].T)
            for layer, axes in self.axes.items()
        ]
        return torch.cat([part.flatten() for part in parts])

    def token_bias(self, weights: Tensor, gate: int = 0) -> Tensor:
        """(dim,): a θ that adds a multiple of embedding · weights to each token's logit. It is 0 without `final_gain`.

        The multiple is the value of that gate of the last layer.
        """
        theta = torch.zeros(self.dim)
        if (gain := self.final_gain) is not None:
            *_, axes = self.axes.values()
            vector = weights * gain / (gain.square() + gain.square().mean() / 100)
            theta[-self._sizes()[-1] :].view(len(axes), -1)[:, gate] = torch.linalg.solve(axes.cpu(), vector)
        return theta

    def tensors(self) -> dict[str, Tensor]:
        sections = {"gates": self.gates, "axes": self.axes, "origin": self.origin}
        tensors = {f"{name}/{layer}": value for name, section in sections.items() for layer, value in section.items()}
        optional = {"final_gain": self.final_gain, "stop_weights": self.stop_weights}
        return tensors | {name: value for name, value in optional.items() if value is not None}

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], layers: Sequence[str], changes_cache: bool, device: torch.device
    ) -> Self:
        gates, axes, origin = (
            {layer: tensors[key].to(device) for layer in layers if (key := f"{name}/{layer}") in tensors}
            for name in ("gates", "axes", "origin")
        )
        return cls(gates, axes, changes_cache, tensors.get("final_gain"), origin, tensors.get("stop_weights"))

    def _sizes(self) -> list[int]:
        return [axes.shape[1] * len(self.gates[layer]) for layer, axes in self.axes.items()]

    def cores(self, thetas: Tensor) -> dict[str, Tensor]:
        """For each layer: Θ, as (variants, width, gates)."""
        shares = zip(self.axes.items(), thetas.split(self._sizes(), dim=1), strict=True)
        return {layer: share.to(axes).view(len(thetas), axes.shape[1], -1) for (layer, axes), share in shares}


def calibrate_space(
    differentiator: Differentiator, replies: Sequence[Reply], rank: int, seed: int, hint: Edit = BASE
) -> LoraSpace:
    """Fit the gates and axes to these replies.

    A distilled `hint` becomes the space's origin, and its gates replace the last ones.
    """
    policy, readout = differentiator.policy, differentiator.readout
    if readout and readout.layer != differentiator.layers[-1]:
        readout = None
    are_long = lengths_of(replies).float().mean() >= _LONG_REPLY
    steers_ending = readout and policy.template.stop_ids and are_long and rank >= _MIN_RANK_TO_STEER_ENDING
    replies = evenly_spaced(replies, replies_with(_TOKENS_TO_READ, replies, _LEAST_REPLIES_TO_READ, len(replies)))
    gates, axes, origin = {}, {}, {}
    for layer, inputs, grads in activations(differentiator, replies, hint):
        holds_bias = readout is not None and layer == readout.layer
        generator = seeded(seed, "learned", layer)
        gates[layer] = _principal_gates(inputs, rank, holds_bias, generator)
        axes[layer] = _principal_axes(grads, holds_bias, generator)
        if holds_bias and steers_ending:
            positions = torch.cat([differentiator.positions(reply)[:: _stride(replies)] for reply in replies])
            gates[layer] = _with_position_gate(gates[layer], inputs, positions)
        if change := hint.layers.get(layer):
            gates[layer], origin[layer] = _with_gates_of(change, gates[layer], inputs)
        axes[layer] = with_unit_energy(axes[layer], gates[layer], inputs, grads)
    gain = readout.gain.cpu() if readout else None
    stop_weights = _stop_weights(policy, replies) if steers_ending else None
    return LoraSpace(gates, axes, differentiator.changes_cache, gain, origin, stop_weights)


def activations(
    differentiator: Differentiator, replies: Sequence[Reply], edit: Edit = BASE
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each layer, with its inputs and its δ at a few thousand of the replies' tokens."""
    stride = _stride(replies)

    def thinned(_: Reply, trace: Activations) -> dict[str, Tensor]:
        return {name: value[::stride].to("cpu", copy=True) for name, value in trace.items()}

    traces = differentiator.differentiate(replies, edit, thinned)
    for layer, sink in _first_token_inputs(differentiator, replies).items():
        # Popping frees each layer's memory as soon as it has been used.
        inputs, grads = (
            torch.cat([one.pop(f"{layer} {name}") for one in traces]).to(sink) for name in ("input", "grad")
        )
        # A first token's input can be a thousand times the usual size, so the gates must not respond to it.
        inputs -= torch.outer(inputs @ sink, sink)
        if not (inputs.any() and grads.any()):
            raise UserError(f"{layer} changes none of the model's predictions. Check adapter.layers.")
        yield layer, inputs, grads


@torch.no_grad()
def _first_token_inputs(differentiator: Differentiator, replies: Sequence[Reply]) -> dict[str, Tensor]:
    """Each layer's mean input at the first position, as a unit vector. Attention sinks form there."""
    model = differentiator.policy.model
    taps = {layer: Tap(layer, "input") for layer in differentiator.layers}
    with recording(model, taps) as seen, skipping(model.get_output_embeddings()):
        model(input_ids=torch.tensor([reply.context[:1] for reply in replies], device=model.device), use_cache=False)
    means = {layer: value.reshape(len(replies), -1).float().mean(dim=0) for layer, value in seen.items()}
    return {layer: mean / mean.norm().clamp(min=1e-12) for layer, mean in means.items()}


def _stride(replies: Sequence[Reply]) -> int:
    """Calibration keeps one token in this many."""
    return -(-int(lengths_of(replies).sum()) // _CALIBRATION_TOKENS)


def _principal_gates(inputs: Tensor, count: int, with_constant: bool, generator: torch.Generator) -> Tensor:
    """(count, inputs): the principal axes of a layer's inputs. `with_constant` puts a gate that is near 1 first."""
    _, sizes, rows = truncated_svd(inputs, count, generator)
    gates = fix_signs(rows.T).T * (sizes / sizes[0]).clamp(min=1e-3)[:, None] ** -_GATE_POWER
    if not with_constant:
        return gates
    constant = ridge_regression(inputs, torch.ones_like(inputs[:, :1]))
    return torch.cat([constant * sizes[0] / (inputs @ constant.T).norm(), gates[:-1]])


def _principal_axes(grads: Tensor, whole: bool, generator: torch.Generator) -> Tensor:
    """(outputs, width): the principal axes of δ, partly whitened. With `whole`, the width is that of the outputs."""
    _, sizes, rows = truncated_svd(grads, _WIDTH, generator)
    rows, damping = fix_signs(rows.T).T, _DAMPING * grads.square().sum().item() / grads.shape[1]
    axes = rows.T * (damping / (sizes.square() + damping)).sqrt()
    return torch.eye(len(axes), device=axes.device) + (axes - rows.T) @ rows if whole else axes


def with_unit_energy(axes: Tensor, gates: Tensor, inputs: Tensor, grads: Tensor) -> Tensor:
    """The axes, scaled so that every layer gets the same share of a gradient's squared length."""
    return axes * ((grads @ axes).square().sum(dim=1) * (inputs @ gates.T).square().sum(dim=1)).mean().rsqrt()


def _with_gates_of(change: LowRank, gates: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Replace the last gates by those of `change`, at the usual size. Also returns the B that gives `change`."""
    sizes = (inputs @ change.down.T).square().mean(dim=0).sqrt().clamp(min=1e-12)
    scales = (inputs @ gates.T).square().mean().sqrt() / sizes
    kept = len(gates) - len(scales)
    return torch.cat([gates[:kept], change.down * scales[:, None]]), pad(change.up[0] / scales, (kept, 0))


def _with_position_gate(gates: Tensor, inputs: Tensor, positions: Tensor) -> Tensor:
    """Insert a second gate that tracks the token's position in its reply, and is as strong as the first gate."""
    targets = (positions.clamp(min=0) + _POSITION_OFFSET).log().to(inputs)[:, None]
    gate = ridge_regression(inputs, targets - targets.mean())
    gate *= (inputs @ gates[0]).norm() / (inputs @ gate.T).norm()
    return torch.cat([gates[:1], gate, gates[1:-1]])


def _stop_weights(policy: Policy, replies: Sequence[Reply]) -> Tensor:
    """(width,): a vector whose product with an embedding is high for stop tokens, and flat for the other tokens."""
    stops = torch.tensor(policy.template.stop_ids)
    tokens = torch.cat([tokens_of(replies), stops]).unique()
    embeddings = policy.head.projection.weight[tokens].float().cpu()
    return ridge_regression(embeddings - embeddings.mean(dim=0), torch.isin(tokens, stops).float()[:, None])[0]
