"""The one thing that an optimizer may ask."""

from collections.abc import Callable

from torch import Tensor

Compare = Callable[[Tensor, Tensor], Tensor]
"""`compare(a, b)` takes two (batch, n) float64 tensors and returns the (batch,) signs of f(a) - f(b).

Lower f is better, so -1 means that `a` wins. 0 is a tie.
"""
