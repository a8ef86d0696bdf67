"""A model's folder as the GGUF file that llama.cpp's converter would make of it, for the common dense architectures."""

import re
from functools import partial
from typing import Any

import torch
from gguf import LlamaFileType
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from rlhfcomp.errors import UserError
from rlhfcomp.export.gguf_files import GgufFile, LazyTensor, gguf_name, head_size_of, interleaved, typed
from rlhfcomp.export.gguf_vocabulary import OTHER_WAYS, vocabulary_metadata
from rlhfcomp.export.tuned_model import Checkpoint, TunedModel

ARCHITECTURES = {
    "llama": "llama",
    "mistral": "llama",
    "qwen2": "qwen2",
    "qwen3": "qwen3",
    "gemma": "gemma",
    "gemma2": "gemma2",
    "gemma3_text": "gemma3",
}
"""llama.cpp's name for each `model_type` of a language model, which may be part of a multimodal one."""

_OF_THE_LANGUAGE_MODEL = re.compile(r"(layers|embed_tokens|norm|lm_head)\..*(weight|bias)")
_FILE_TYPES = {
    torch.float32: LlamaFileType.ALL_F32,
    torch.float16: LlamaFileType.MOSTLY_F16,
    torch.bfloat16: LlamaFileType.MOSTLY_BF16,
}
_BLOCKS_OF_27B = {"gemma2": 46, "gemma3": 62}


def converted_tensors(base: Checkpoint) -> GgufFile:
    """The weights alone, in the checkpoint's types. That is all that a LoRA needs of its base."""
    config = base.text_config
    if config.model_type not in ARCHITECTURES:
        raise UserError(
            f"The {config.model_type} architecture cannot be converted to GGUF here; "
            f"{', '.join(ARCHITECTURES)} can. {OTHER_WAYS}"
        )
    if getattr(base.files.config, "quantization_config", None):
        raise UserError(f"{base.folder} is quantized, so it cannot be converted to GGUF. {OTHER_WAYS}")
    architecture = ARCHITECTURES[config.model_type]
    names = [name for name in base.names if _OF_THE_LANGUAGE_MODEL.fullmatch(name)]
    if config.tie_word_embeddings and "lm_head.weight" in names:  # Without a head, llama.cpp takes the embeddings.
        names.remove("lm_head.weight")
    translate, tensors = gguf_name(architecture, config.num_hidden_layers), {}
    for bare in names:
        if not (name := translate(bare)):
            raise UserError(f"llama.cpp's {architecture} architecture has no place for {bare}. {OTHER_WAYS}")
        stored = base.read(bare)
        dtype = stored.dtype if stored.ndim == 2 else torch.float32
        tensors[name] = LazyTensor.of(stored.shape, dtype, partial(_rearranged, base, bare, architecture))
    return GgufFile(architecture, {}, tensors)


def converted_model(tuned: TunedModel) -> GgufFile:
    base, weights = tuned.base, converted_tensors(tuned.base)
    architecture, config, tensors = weights.architecture, base.text_config, dict(weights.tensors)
    if "token_embd.weight" not in tensors:
        raise UserError(f"{base.folder} holds no embed_tokens. Save it again with save_pretrained.")
    vocabulary_size = tensors["token_embd.weight"].shape[0]
    sizes = _hyperparameters(config, architecture) | {"vocab_size": vocabulary_size}
    if _rope_of(config)["rope_type"] == "llama3":
        stretch = _llama3_stretch(config)
        tensors["rope_freqs.weight"] = LazyTensor.of(stretch.shape, torch.float32, stretch.clone)
    metadata = {
        "general.type": "model",
        "general.file_type": int(_FILE_TYPES[base.read("embed_tokens.weight").dtype]),
        **{f"{architecture}.{key}": value for key, value in sizes.items()},
        **vocabulary_metadata(tuned.template, vocabulary_size),
    }
    return GgufFile(architecture, typed(metadata), tensors)


def _rearranged(base: Checkpoint, name: str, architecture: str) -> Tensor:
    tensor = base.read(name)
    if architecture == "llama" and re.search(r"\.[qk]_proj\.", name):
        return interleaved(tensor, head_size_of(base.text_config))
    if architecture.startswith("gemma") and name.endswith("norm.weight"):
        return tensor.float() + 1  # Gemma's norms add this as they run, and llama.cpp's do not.
    return tensor


def _hyperparameters(config: Any, architecture: str) -> dict[str, Any]:
    if key := _unsupported_key(config, architecture):
        raise UserError(f"llama.cpp's {architecture} architecture cannot follow this model's {key}. {OTHER_WAYS}")
    rope, head_size = _rope_of(config), head_size_of(config)
    sizes = {
        "context_length": config.max_position_embeddings,
        "embedding_length": config.hidden_size,
        "block_count": config.num_hidden_layers,
        "feed_forward_length": config.intermediate_size,
        "attention.head_count": config.num_attention_heads,
        "attention.head_count_kv": config.num_key_value_heads,
        "attention.key_length": head_size,
        "attention.value_length": head_size,
        "attention.layer_norm_rms_epsilon": float(config.rms_norm_eps),
        "rope.dimension_count": head_size,
        "rope.freq_base": float(rope["rope_theta"]),
    }
    if rope["rope_type"] in ("linear", "yarn"):
        sizes["rope.scaling.type"], sizes["rope.scaling.factor"] = rope["rope_type"], float(rope["factor"])
        sizes["rope.scaling.original_context_length"] = rope.get("original_max_position_embeddings")
    if architecture in _BLOCKS_OF_27B:
        sizes["attention.sliding_window"] = config.sliding_window
        sizes["final_logit_softcapping"] = float(config.final_logit_softcapping or 0) or None
    if architecture == "gemma2":
        sizes["attn_logit_softcapping"] = float(config.attn_logit_softcapping)
    if architecture == "gemma3":
        sizes["rope.freq_base_swa"] = float(config.rope_parameters["sliding_attention"]["rope_theta"])
    return sizes


def _unsupported_key(config: Any, architecture: str) -> str | None:
    """A key of the config whose value differs from what llama.cpp takes for granted."""
    rope, blocks = _rope_of(config), range(1, config.num_hidden_layers + 1)
    period = {"gemma2": 2, "gemma3": 6}.get(architecture, 1)
    layer_types = ["sliding_attention" if block % period else "full_attention" for block in blocks]
    is_27b = len(blocks) == _BLOCKS_OF_27B.get(architecture)
    query_scalar = config.hidden_size // config.num_attention_heads if is_27b else head_size_of(config)
    plain_rope = {"type", "rope_type", "rope_theta", "factor", "original_max_position_embeddings"}
    holds = {
        "rope_parameters": (rope["rope_type"] in ("default", "linear", "yarn") and rope.keys() <= plain_rope)
        or (rope["rope_type"], architecture) == ("llama3", "llama"),
        "hidden_act": architecture.startswith("gemma") or config.hidden_act == "silu",
        "layer_types": list(getattr(config, "layer_types", None) or layer_types) == layer_types,
        "query_pre_attn_scalar": getattr(config, "query_pre_attn_scalar", query_scalar) == query_scalar,
        "attn_logit_softcapping": bool(getattr(config, "attn_logit_softcapping", None)) == (architecture == "gemma2"),
    }
    return next((key for key, is_fine in holds.items() if not is_fine), None)


def _rope_of(config: Any) -> dict[str, Any]:
    return config.rope_parameters.get("full_attention", config.rope_parameters)


def _llama3_stretch(config: Any) -> Tensor:
    """How many times slower than in plain RoPE each pair of features turns."""
    head_size = head_size_of(config)
    plain = config.rope_parameters["rope_theta"] ** -(torch.arange(0, head_size, 2) / head_size)
    return plain / ROPE_INIT_FUNCTIONS["llama3"](config)[0]
