"""The gates and axes that hints offer to one layer of the `learned` adapter.

Along a hinted reply, let δ be the gradient in the layer's output of -KL(π_hinted ‖ π), token by token. It says how
to push there so that the plain model does as the hinted one. A reduced-rank regression on the layer's input,

    δ ≈ axes · gates · input

finds where the hints push, and which way. How far to go along each is for the verdicts to say.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlhfcomp.adapters.gates import ridge_regression
from rlhfcomp.adapters.whitening import fix_signs, truncated_svd

_GATES_FOR_EACH_OF_THE_HINTS = 4
"""The hints take one gate in this many, so the LoRA's rank stays as it is."""
_RIDGE = 1.0
"""In units of the inputs' mean eigenvalue. There are about as many tokens as inputs, where less would overfit."""


def with_hint_directions(
    gates: Tensor, axes: Tensor, inputs: Tensor, grads: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The hints' gates take the last ones' places. Their axes are added, unless the axes already span everything.

    `inputs` and `grads` have a row for each token of the hinted replies.
    """
    count = min(len(gates) // _GATES_FOR_EACH_OF_THE_HINTS, *grads.shape)
    if not count or not grads.any():
        return gates, axes
    regression = ridge_regression(inputs, grads, _RIDGE)
    pushes = fix_signs(truncated_svd(inputs @ regression.T, count, generator)[2].T)
    new_gates = pushes.T @ regression
    # Each is as strong as a usual gate, or as the longest axis.
    usual = (inputs @ gates.T).square().mean().sqrt()
    new_gates *= usual / (inputs @ new_gates.T).square().mean(dim=0).sqrt().clamp(min=1e-30)[:, None]
    if axes.shape[1] < len(axes):
        axes = torch.cat([axes, normalize(pushes, dim=0) * axes.norm(dim=0).max()], dim=1)
    return torch.cat([gates[:-count], new_gates]), axes
