"""Faster CPU kernels for linear layers, GELU and attention. They change only the rounding."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.activations import NewGELUActivation
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS
from transformers.pytorch_utils import Conv1D

from rlhfcomp.models.hooks import replacing
from rlhfcomp.models.linear_layers import shape_of

_MOST_PACKED_BYTES = 640 * 2**20
"""Packed weights are a second copy in memory, so the layers beyond this size use the original. A choice."""
_FEWEST_WEIGHTS = 2**16
"""In a smaller layer, the call to oneDNN would cost more than it saves. A choice."""
_TYPICAL_ROWS = 64
_MOST_KEYS = 512
"""Plain attention keeps a weight for every query and key, so longer sequences stay with the fused kernel."""


class PackedWeights:
    """Linear layers that run in oneDNN, forwards and backwards. In float32, torch's own choice can be half as fast.

    The last layers run most often, so their weights are also laid out for it once, and not at every call. They are
    copied at their first use, and must not change afterwards. No weight gets a gradient.
    """

    def __init__(self, model: PreTrainedModel, *more: nn.Module) -> None:
        self._layers = [layer for layer in dict.fromkeys([*model.modules(), *more]) if _can_be_packed(layer)][::-1]
        totals = accumulate(layer.get_parameter("weight").nbytes for layer in self._layers)
        self._to_pack = {
            layer for layer, total in zip(self._layers, totals, strict=True) if total <= _MOST_PACKED_BYTES
        }
        self._packed: dict[nn.Module, Tensor] = {}
        self._gelus = [module for module in model.modules() if type(module) is NewGELUActivation]

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as undo:
            for layer in self._layers:
                undo.enter_context(replacing(layer, partial(self._forward, layer)))
            for module in self._gelus:  # GPT-2 writes this function out in eight steps.
                undo.enter_context(replacing(module, partial(nn.functional.gelu, approximate="tanh")))
            yield

    def run(self, layer: nn.Module, inputs: Tensor) -> Tensor:
        """One layer's output, whether or not the kernels are applied."""
        return self._forward(layer, inputs) if layer in self._layers else layer(inputs)

    def run_backwards(self, layer: nn.Linear, grads: Tensor) -> Tensor:
        """The gradient of one layer's inputs, from that of its output."""
        return _linear(grads, layer.weight.T) if layer in self._layers else grads @ layer.weight

    def _forward(self, layer: nn.Module, inputs: Tensor) -> Tensor:
        if not inputs.numel():
            return inputs.new_empty(*inputs.shape[:-1], shape_of(layer)[0])
        weight = layer.get_parameter("weight").detach()
        weight = weight.T if isinstance(layer, Conv1D) else weight
        if layer in self._to_pack and layer not in self._packed:
            self._packed[layer] = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), _TYPICAL_ROWS)
        product = _PackedLinear.apply if inputs.requires_grad else _PackedLinear.forward
        return product(inputs, weight, self._packed.get(layer, weight), layer.bias)


class _PackedLinear(torch.autograd.Function):
    @staticmethod
    def forward(inputs: Tensor, weight: Tensor, packed: Tensor, bias: Any) -> Tensor:
        return _linear(inputs, packed, bias)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.weight = inputs[1]

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return _linear(grads[0], context.weight.T), None, None, None


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")


def packed_weights(model: PreTrainedModel) -> AbstractContextManager[None]:
    return PackedWeights(model).applied()


@contextmanager
def plain_attention_for_gradients() -> Iterator[None]:
    """The backward pass of the CPU's fused attention is up to ten times as slow as that of two matrix products."""
    fused = ALL_ATTENTION_FUNCTIONS["sdpa"]
    ALL_ATTENTION_FUNCTIONS["sdpa"] = partial(_attention, fused)
    try:
        yield
    finally:
        ALL_ATTENTION_FUNCTIONS["sdpa"] = fused


def _can_be_packed(layer: nn.Module) -> bool:
    """Quantized layers are subclasses or hold tensor subclasses, and offloaded ones have a forward of their own."""
    if type(layer) not in (nn.Linear, Conv1D) or type(layer.weight) is not nn.Parameter or "forward" in vars(layer):
        return False
    if not layer.weight.is_cpu or layer.weight.numel() < _FEWEST_WEIGHTS or not torch.backends.mkldnn.is_available():
        return False
    if layer.weight.dtype == torch.float32:
        return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    return layer.weight.dtype == torch.bfloat16 and _has_onednn_bfloat16()


def _has_onednn_bfloat16() -> bool:
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def _attention(
    fused: Callable[..., Any],
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    **options: Any,
) -> tuple[Tensor, None]:
    """softmax(query · keyᵀ · scaling + mask) · value, with the heads that share a key folded into its queries."""
    masked = attention_mask is not None and attention_mask.dtype == torch.bool and options.get("position_bias") is None
    if not (masked and query.requires_grad and query.is_cpu and key.shape[2] <= _MOST_KEYS):
        return fused(module, query, key, value, attention_mask, **options)
    assert attention_mask is not None
    (rows, heads, tokens, width), (_, key_heads, keys, _) = query.shape, key.shape
    scores = (query.reshape(rows, key_heads, -1, width) @ key.mT).view(rows, heads, tokens, keys)
    scores = scores.float() * (options.get("scaling") or width**-0.5)
    weights = scores.masked_fill(~attention_mask, torch.finfo(scores.dtype).min).softmax(dim=-1).to(value.dtype)
    mixed = weights.view(rows, key_heads, -1, keys) @ value
    return mixed.view(rows, heads, tokens, -1).transpose(1, 2).contiguous(), None
