"""The rival: TRL's GRPO with a LoRA on every linear layer, trained by backprop on the scores."""

import time
from pathlib import Path
from typing import Any

from benchmarks.speed.cells import Figures
from benchmarks.speed.tasks import Task
from rlhfcomp.errors import import_extra
from rlhfcomp.policy.loading import load_causal_lm

REPLIES_PER_PROMPT = 4
REPLIES_PER_STEP = 16


def train_grpo(task: Task, model_name: str, rate: float, seed: int, folder: Path) -> Figures:
    """Saves the adapter in `folder`. Returns the training's processor seconds, and its judge calls."""
    trl, datasets, peft = (import_extra(name, "benchmark") for name in ("trl", "datasets", "peft"))
    model, tokenizer = load_causal_lm(model_name, "cpu")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    chat, calls = bool(tokenizer.chat_template), 0

    def reward(prompts: list[Any], completions: list[Any], **_: Any) -> list[float]:
        nonlocal calls
        calls += len(completions)
        return task.score(*([item[0]["content"] if chat else item for item in side] for side in (prompts, completions)))

    rows = [{"prompt": [{"role": "user", "content": text}] if chat else text} for text in task.split(seed)[0]]
    config = trl.GRPOConfig(
        output_dir=str(folder),
        learning_rate=rate,
        max_steps=task.judge_calls // REPLIES_PER_STEP,
        per_device_train_batch_size=REPLIES_PER_STEP,
        num_generations=REPLIES_PER_PROMPT,
        max_completion_length=task.max_new_tokens,
        temperature=task.temperature,
        activation_checkpointing=False,
        bf16=False,
        use_cpu=True,
        seed=seed,
        save_strategy="no",
        report_to="none",
    )
    trainer = trl.GRPOTrainer(
        model=model,
        processing_class=tokenizer,
        reward_funcs=reward,
        args=config,
        train_dataset=datasets.Dataset.from_list(rows),
        peft_config=peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM"),
    )
    started = time.process_time()
    trainer.train()
    seconds = time.process_time() - started
    trainer.model.save_pretrained(folder / "adapter")
    return {"seconds": seconds, "judge_calls": calls}
