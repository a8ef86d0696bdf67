"""The default method: a trust-region step on a Gaussian belief that comparisons sharpen."""

from rlhfcomp.optimizers.posterior_tr.method import PosteriorTR

__all__ = ["PosteriorTR"]
