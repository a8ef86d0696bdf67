"""Tiny random checkpoints of today's model families, each with the real chat template that TRL ships for it."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

from tests.support.models import tiny_config, tiny_model, tiny_tokenizer

_VISION = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
_QWEN_VISION = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
_MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1], "partial_rotary_factor": 1.0}


class Family(NamedTuple):
    text_model: str
    template: str
    stop: str
    changes: dict | None = None
    wrapper: str | None = None
    vision: dict | None = None


FAMILIES = {
    "qwen3": Family("qwen3", "qwen3", "<|im_end|>"),
    "qwen3.5": Family(
        "qwen3_5_text",
        "qwen3_5_think",
        "<|im_end|>",
        {
            "layer_types": ["linear_attention", "full_attention"],
            "rope_parameters": _MROPE,
            **{f"linear_{side}_head_dim": 8 for side in ("key", "value")},
            **{f"linear_num_{side}_heads": 2 for side in ("key", "value")},
        },
        "qwen3_5",
        _QWEN_VISION,
    ),
    "qwen3-vl": Family(
        "qwen3_vl_text",
        "qwen3_vl",
        "<|im_end|>",
        {"rope_parameters": _MROPE},
        "qwen3_vl",
        _QWEN_VISION | {"deepstack_visual_indexes": [0]},
    ),
    "gpt-oss": Family("gpt_oss", "gptoss", "<|return|>", {"num_local_experts": 4, "num_experts_per_tok": 2}),
    "gemma3": Family("gemma3_text", "gemma3", "<end_of_turn>", None, "gemma3", _VISION | {"image_size": 32}),
    # Its vision tower needs timm, so this is the text model's own checkpoint.
    "gemma3n": Family(
        "gemma3n_text",
        "gemma3",
        "<end_of_turn>",
        {
            "num_hidden_layers": 4,
            "layer_types": ["sliding_attention", "full_attention"] * 2,
            "num_kv_shared_layers": 2,
            "sliding_window": 8,
            "laurel_rank": 4,
            "hidden_size_per_layer_input": 8,
            "vocab_size_per_layer_input": 512,
            "activation_sparsity_pattern": [0.0] * 4,
        },
    ),
    "mistral3": Family("mistral", "mistral_v3", "</s>", None, "mistral3", _VISION | {"model_type": "pixtral"}),
    "llama3.2": Family("llama", "llama3_2", "<|eot_id|>"),
}


def real_tokenizer(template):
    """The template's control tokens are single tokens. As in the real ones, those of <think> are not special."""
    text = (Path(find_spec("trl").origin).parent / f"chat_templates/{template}.jinja").read_text(encoding="utf-8")
    tokenizer = tiny_tokenizer(text)
    control = re.findall(r"<[|｜][\w▁]+[|｜]>|<\w+_of_\w+>|\[/?[A-Z_]+\]", text)
    tokenizer.add_tokens(sorted(set(control)), special_tokens=True)
    tokenizer.add_tokens(["<think>", "</think>"])
    return tokenizer


def save_family(folder, name):
    family = FAMILIES[name]
    tokenizer = real_tokenizer(family.template)
    stop = tokenizer.convert_tokens_to_ids(family.stop)
    changes = {"vocab_size": len(tokenizer), "eos_token_id": [1, stop], **(family.changes or {})}
    if family.wrapper:
        text = tiny_config(family.text_model, **changes).to_dict()
        config = AutoConfig.for_model(family.wrapper, text_config=text, vision_config=dict(family.vision))
        torch.manual_seed(0)
        model = AutoModelForImageTextToText.from_config(config)
    else:
        model = tiny_model(family.text_model, **changes)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def own_class(name):
    return AutoModelForImageTextToText if FAMILIES[name].wrapper else AutoModelForCausalLM
