"""The two GGUF exports: the whole model with the adapter merged in, and the adapter as a LoRA for llama.cpp."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from rlhfcomp.errors import UserError
from rlhfcomp.export.gguf_files import GgufFile, LazyTensor, gguf_name, head_size_of, interleaved, typed
from rlhfcomp.export.tuned_model import TunedModel
from rlhfcomp.policy.edits import LowRank

_MOST_QUANTIZATION_ERROR = 0.7
"""Relative to a weight's norm. Two bits a weight leave about 0.35, and an unrelated matrix is √2 away."""
_MOST_ROUNDING_ERROR = 0.1
"""Relative to the change's norm."""


def merged_gguf(tuned: TunedModel, base: GgufFile) -> GgufFile:
    """Every tensor that the adapter leaves alone keeps its bytes."""
    changes = {name: change for name, change in _in_the_layout_of(base, tuned).items() if change.up.any()}
    merged = {name: _merged_tensor(base.tensors[name], change) for name, change in changes.items()}
    template = tuned.template.tokenizer.get_chat_template() if tuned.own_template else None
    metadata = {**base.metadata, **typed({"tokenizer.chat_template": template})}
    return replace(base, metadata=metadata, tensors={**base.tensors, **merged})


def lora_gguf(tuned: TunedModel, base: GgufFile) -> GgufFile:
    tensors = {}
    changes = _in_the_layout_of(base, tuned)
    for name, change in changes.items():
        for side, factor in (("a", change.down), ("b", change.up[0])):
            tensors[f"{name}.lora_{side}"] = LazyTensor.of(factor.shape, torch.float32, factor.clone)
    # llama.cpp scales a LoRA by alpha / rank, and a run's adapter has one rank throughout.
    rank = float(max(len(change.down) for change in changes.values()))
    metadata = {"general.type": "adapter", "adapter.type": "lora", "adapter.lora.alpha": rank}
    return GgufFile(base.architecture, typed(metadata), tensors)


def _merged_tensor(base: LazyTensor, change: LowRank) -> LazyTensor:
    """In F16 where that keeps the change, and else in F32. Quantizing again would round most of it away."""
    difference = change.up[0] @ change.down
    exact = base.values() + difference
    fits_f16 = (exact.half().float() - exact).norm() <= _MOST_ROUNDING_ERROR * difference.norm()
    return LazyTensor.of(base.shape, torch.float16 if fits_f16 else torch.float32, partial(_sum, base, change))


def _sum(base: LazyTensor, change: LowRank) -> Tensor:
    return base.values() + change.up[0] @ change.down


def _in_the_layout_of(base: GgufFile, tuned: TunedModel) -> Mapping[str, LowRank]:
    """The adapter, by GGUF's names and in its order of rows.

    llama.cpp's converter reorders some rows of some architectures, and the file does not say which. So each weight is
    held against the checkpoint's, which also shows that the file is of the same model.
    """
    config, changes = tuned.base.text_config, {}
    translate = gguf_name(base.architecture, config.num_hidden_layers)
    for bare, change in tuned.lora.items():
        weight, name = tuned.base_weight(bare).float(), translate(bare) or ""
        stored = base.tensors[name].values() if name in base.tensors else None
        if _is_quantized_from(stored, weight):
            changes[name] = change
        elif _may_rotate(name) and _is_quantized_from(stored, interleaved(weight, head_size_of(config))):
            changes[name] = LowRank(change.down, interleaved(change.up[0], head_size_of(config))[None])
        else:
            raise UserError(
                f"The GGUF file does not hold {bare} as the tuned model has it. Either it is another model, or that "
                f"layer of the {base.architecture} architecture cannot be exported to GGUF. Give this model's file "
                "as --base, or use --format merged and llama.cpp's convert_hf_to_gguf.py."
            )
    return changes


def _may_rotate(name: str) -> bool:
    return name.endswith((".attn_q.weight", ".attn_k.weight"))


def _is_quantized_from(stored: Tensor | None, weight: Tensor) -> bool:
    if stored is None or stored.shape != weight.shape:
        return False
    return bool((stored - weight).norm() <= _MOST_QUANTIZATION_ERROR * weight.norm())
