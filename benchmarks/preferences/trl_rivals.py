"""TRL's GRPO and DPO, each training a rank-8 LoRA on every linear layer by backprop."""

import json
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.preferences.tasks import MAX_NEW_TOKENS, RULES, SYSTEM_PROMPT, TEMPERATURE, Prompts
from rlhfcomp.errors import import_extra
from rlhfcomp.policy.cpu_kernels import plain_attention_for_gradients
from rlhfcomp.policy.loading import load_causal_lm
from rlhfcomp.seeds import derive_seed

_REPLIES_PER_PROMPT = 4
_REPLIES_PER_STEP = 16
_DPO_STEPS = 32
_SYSTEM = {"role": "system", "content": SYSTEM_PROMPT}


def train_grpo(prompts: Prompts, judge: str, calls: int, rate: float, folder: Path) -> dict[str, Any]:
    """Saves the adapter in `folder`. Returns the training's processor seconds, and its judge calls."""
    trl, score, spent = import_extra("trl", "benchmark"), RULES[judge].reward_function(prompts), 0

    def reward(prompts: list[Any], completions: list[Any], **_: Any) -> list[float]:
        nonlocal spent
        spent += len(completions)
        return score(*([messages[-1]["content"].strip() for messages in side] for side in (prompts, completions)))

    config = trl.GRPOConfig(
        **_shared_options(rate, folder),
        max_steps=calls // _REPLIES_PER_STEP,
        per_device_train_batch_size=_REPLIES_PER_STEP,
        num_generations=_REPLIES_PER_PROMPT,
        max_completion_length=MAX_NEW_TOKENS,
        temperature=TEMPERATURE,
    )
    rows = [{"prompt": [_SYSTEM, {"role": "user", "content": text}]} for text in prompts.tuning]
    return {"seconds": _train(trl.GRPOTrainer, config, rows, folder, reward_funcs=reward), "judge_calls": spent}


def train_dpo(verdict_log: Path, rate: float, folder: Path) -> dict[str, Any]:
    """One epoch over all pairs in a run's verdict log. As under GRPO, a prompt's replies share a step."""
    trl = import_extra("trl", "benchmark")
    logged = [json.loads(line) for line in verdict_log.read_text().splitlines()]
    logged.sort(key=lambda row: derive_seed(row["prompt"]))
    rows = [
        {"prompt": [_SYSTEM, *row["prompt"]], "chosen": row["chosen"], "rejected": row["rejected"]} for row in logged
    ]
    config = trl.DPOConfig(
        **_shared_options(rate, folder),
        num_train_epochs=1,
        per_device_train_batch_size=math.ceil(len(rows) / _DPO_STEPS),
        train_sampling_strategy="sequential",
    )

    def build_trainer(**arguments: Any) -> Any:
        trainer = trl.DPOTrainer(**arguments)
        trainer.model.forward = partial(_each_row_once, trainer.model.forward)
        return trainer

    with plain_attention_for_gradients():
        return {"seconds": _train(build_trainer, config, rows, folder), "pairs": len(rows)}


def _each_row_once(forward: Callable[..., Any], **inputs: Any) -> Any:
    """A reply is in up to three pairs. Reading it once gives the same loss and gradient in a third of the time."""
    tensors = {name: value for name, value in inputs.items() if torch.is_tensor(value)}
    distinct, places = torch.stack(list(tensors.values()), dim=1).unique(dim=0, return_inverse=True)
    outputs = forward(**inputs | dict(zip(tensors, distinct.unbind(dim=1), strict=True)))
    return type(outputs)(**{name: value[places] if value.ndim else value for name, value in outputs.items()})


def _shared_options(rate: float, folder: Path) -> dict[str, Any]:
    """The weights are in bfloat16 already, so no mixed precision is asked for."""
    quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True}
    speed = {"activation_checkpointing": False, "bf16": False, "use_cpu": True}
    return {"output_dir": str(folder), "learning_rate": rate, "seed": 0, **quiet, **speed}


def _train(build_trainer: Any, config: Any, rows: list[dict[str, Any]], folder: Path, **options: Any) -> float:
    datasets, peft = (import_extra(name, "benchmark") for name in ("datasets", "peft"))
    model, tokenizer = load_causal_lm("demo", "cpu", torch.bfloat16)
    trainer = build_trainer(
        model=model,
        processing_class=tokenizer,
        args=config,
        train_dataset=datasets.Dataset.from_list(rows),
        peft_config=peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM"),
        **options,
    )
    started = time.process_time()
    trainer.train()
    seconds = time.process_time() - started
    trainer.model.save_pretrained(folder / "adapter")
    return seconds
