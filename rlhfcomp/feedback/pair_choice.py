"""Which pairs are worth a call to a judge that only compares."""

import torch
from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.scorer import Scorer
from rlhfcomp.feedback.objective import FOR_SAMPLES

_PROBE = 1e-3


def choose_pairs(adapter: Adapter, scorer: Scorer, candidates: Tensor, count: int) -> list[int]:
    """The rows of `candidates` whose verdicts would say the most about θ, by greedy D-optimal design.

    A verdict informs on θ along d, the difference of the two replies' scores. The next pair is the one with the
    most variance dᵀΣd under the prior and the pairs chosen so far.
    """
    scores = scorer.log_ratios(_PROBE * torch.eye(adapter.dim, dtype=torch.float64)).T / _PROBE
    differences = scores[candidates[:, 0]] - scores[candidates[:, 1]]
    # On the objective's scale, a pair has the precision ddᵀ / 4 and the prior has strength / 2 · pull.
    gains = differences @ torch.linalg.inv(2 * FOR_SAMPLES.strength * adapter.pull)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        variances = (gains * differences).sum(dim=1)
        variances[chosen] = -torch.inf
        chosen.append(best := int(variances.argmax()))
        gains = gains - torch.outer(differences @ gains[best], gains[best]) / (1 + variances[best])
    return sorted(chosen)
