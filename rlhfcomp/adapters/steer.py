"""`steer` adds a vector Bθ to the output of a block's MLP projection.

A LoRA has no bias, so a gate stands in for the constant: a row of weights whose product with the layer's
input is close to 1 for every token.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter, Site
from rlhfcomp.adapters.anatomy import Anatomy, block_of
from rlhfcomp.adapters.covectors import FISHER_DRAWS, covectors
from rlhfcomp.adapters.outlet import Outlet
from rlhfcomp.adapters.whitening import whiten
from rlhfcomp.policy.hooks import Tap
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, trace_of, traces_in_chunks

_GATE_TOKENS = 8192
_GATE_RIDGE = 1e-2


def steer_outlet(policy: Policy, outlet: Outlet, replies: Sequence[Reply], dim: int) -> Adapter:
    """Steer the last block, where the Fisher matrix of every possible push has a closed form."""
    device = policy.model.device
    gate = _fit_gate(trace_of(replies, "input"), device)
    width = len(outlet.final.gain)
    fisher = torch.zeros(width, width, dtype=torch.float64)
    for trace in traces_in_chunks(replies, device):
        scores = outlet.pull_back(trace, covectors(policy.head, trace)[1:]) * (trace["input"].float() @ gate.T)
        fisher += (scores.flatten(0, 1).T @ scores.flatten(0, 1)).cpu().double()
    fisher /= FISHER_DRAWS * len(replies)

    # Judges care about single words, which any push may favour, and about the themes of whole replies.
    themes = _themes(replies, "stream")
    basis, precision = whiten(fisher, [torch.eye(width, dtype=torch.float64), themes.T @ themes], dim)
    identity = torch.eye(len(precision), dtype=torch.float64)
    site = Site(gate, basis.to(gate), identity[:, :, None].to(gate))
    return Adapter({outlet.layer: site}, changes_cache=False, fisher=identity, pull=precision.diag())


def steer_taps(anatomy: Anatomy, blocks: Sequence[int]) -> dict[str, Tap]:
    taps: dict[str, Tap] = {}
    for layer in (anatomy.writers[block] for block in blocks):
        taps |= {f"{layer} input": Tap(layer, "input"), f"{layer} stream": Tap(block_of(layer), "output")}
    return taps


def steer_sites(
    anatomy: Anatomy, blocks: Sequence[int], replies: Sequence[Reply], dim: int, device: torch.device
) -> dict[str, Site]:
    """Steer any blocks, each along the main themes of its own residual stream."""
    sites = {}
    for order, block in enumerate(blocks[:dim]):
        layer = anatomy.writers[block]
        coordinates = torch.arange(order, dim, len(blocks))
        _, sizes, axes = torch.linalg.svd(_themes(replies, f"{layer} stream"), full_matrices=False)
        directions = (axes * sizes[:, None] / sizes[0].clamp(min=1e-30))[: len(coordinates)]
        gate = _fit_gate(trace_of(replies, f"{layer} input"), device)
        scale = trace_of(replies, f"{layer} stream").float().norm(dim=1).median()
        core = torch.eye(dim)[:, coordinates[: len(directions)], None]
        sites[layer] = Site(gate, (directions.T * scale).to(gate), core.to(gate))
    return sites


def _themes(replies: Sequence[Reply], tap: str) -> Tensor:
    """For each reply, the mean direction of its residual stream, less the mean over replies."""
    means = torch.stack([torch.nn.functional.normalize(reply.trace[tap].double()).mean(dim=0) for reply in replies])
    return means - means.mean(dim=0)


def _fit_gate(inputs: Tensor, device: torch.device) -> Tensor:
    """Ridge regression of the constant 1 on the inputs, through the smaller of the two Gram matrices."""
    x = inputs[:: -(-len(inputs) // _GATE_TOKENS)].to(device, torch.float32)
    tokens, features = x.shape
    ridge = _GATE_RIDGE * x.square().sum().item() / features
    gram = (x.T @ x if features <= tokens else x @ x.T).cpu().double()
    gram.diagonal().add_(ridge)
    target = x.sum(dim=0).cpu().double() if features <= tokens else torch.ones(tokens, dtype=torch.float64)
    solution = torch.linalg.solve(gram, target).to(x)
    return (solution if features <= tokens else solution @ x)[None]
