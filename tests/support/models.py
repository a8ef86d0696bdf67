"""Tiny random models and tokenizers, built offline."""

from functools import cache

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSequenceClassification, PreTrainedTokenizerFast

CHAT_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|turn|>{{ m.role }}\n{{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
CORPUS = [
    "Tell me about the happy cat, the sad dog and the good old tree number 12.",
    "Total: $12 or 12, and it was a very nice day when we went home to play.",
    "system user assistant Answer A or B. Question: which reply is better?",
]
PROMPTS = [
    f"Tell me about the {adjective} {noun}{'.' * (1 + index % 3)}"
    for index, adjective in enumerate(["happy", "sad", "good", "old", "nice", "very old", "better", "new"])
    for noun in ["cat", "dog", "tree", "day", "home", "number", "reply", "play"]
]

_LLAMA_LIKE = {
    "hidden_size": 32,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "max_position_embeddings": 1024,
}
ARCHITECTURES = {
    "llama": {**_LLAMA_LIKE, "tie_word_embeddings": True},
    "qwen2": _LLAMA_LIKE,
    "qwen3": _LLAMA_LIKE,
    "gemma": _LLAMA_LIKE,
    "gemma2": {**_LLAMA_LIKE, "sliding_window": 8, "final_logit_softcapping": 5.0},
    "gemma3_text": {**_LLAMA_LIKE, "sliding_window": 8},
    # A square projection would hide a transposed weight from every shape check.
    "gpt2": {"n_embd": 32, "n_inner": 32, "n_layer": 2, "n_head": 4, "n_positions": 1024},
}


@cache
def _trained_tokenizer():
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=340,
        special_tokens=["<s>", "</s>", "<|turn|>", "<|end|>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(CORPUS, trainer)
    return tokenizer.to_str()


def tiny_tokenizer(chat_template=CHAT_TEMPLATE, bos=True, **special_tokens):
    """Byte-level, so it can write any text. It has no pad token unless one is given."""
    backend = Tokenizer.from_str(_trained_tokenizer())
    if bos:
        backend.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
        special_tokens["bos_token"] = "<s>"
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, eos_token="</s>", chat_template=chat_template, **special_tokens
    )


def tiny_config(architecture="llama", **changes):
    sizes = ARCHITECTURES.get(architecture, _LLAMA_LIKE)
    tokens = {"vocab_size": len(tiny_tokenizer()), "bos_token_id": 0, "eos_token_id": [1, 3], "pad_token_id": None}
    return AutoConfig.for_model(architecture, **{**sizes, **tokens, "initializer_range": 0.2, **changes})


def tiny_model(architecture="llama", seed=0, auto_class=AutoModelForCausalLM, **changes):
    torch.manual_seed(seed)
    model = auto_class.from_config(tiny_config(architecture, **changes))
    with torch.no_grad():
        # Fresh norms are the identity, which would hide a mistake in handling their weights.
        for parameter in model.parameters():
            if parameter.ndim == 1:
                parameter.add_(0.2 * torch.randn_like(parameter))
    return model.eval()


def save_tiny_model(folder, architecture="llama", chat_template=CHAT_TEMPLATE, **changes):
    tiny_model(architecture, **changes).save_pretrained(folder)
    tiny_tokenizer(chat_template).save_pretrained(folder)
    return str(folder)


def save_classifier(folder, architecture, labels, **changes):
    tokenizer = tiny_tokenizer(None, pad_token="<|turn|>")
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        single="<s> $A </s>", pair="<s> $A </s> </s> $B </s>", special_tokens=[("<s>", 0), ("</s>", 1)]
    )
    changes |= {"id2label": dict(enumerate(labels)), "pad_token_id": tokenizer.pad_token_id}
    tiny_model(architecture, 0, AutoModelForSequenceClassification, **changes).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
