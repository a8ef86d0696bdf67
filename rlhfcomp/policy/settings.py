"""The keys that say which model is loaded and how, and the `generation` section. This file needs no torch."""

import datetime
import json
from pathlib import Path
from typing import Literal

from pydantic import Field, JsonValue, field_validator

from rlhfcomp.config.settings import Location, Settings
from rlhfcomp.errors import UserError, first_line

DtypeName = Literal["auto", "float32", "bfloat16", "float16"]
Quantization = Literal["nf4", "int8"]

SHORT_REPLY, LONGEST_DEFAULT_REPLY = 32, 512
_ROWS_OF_LONG_REPLIES = 64
LORA_CONFIG = "adapter_config.json"
# Arguments of `apply_chat_template` itself, which would not reach the template.
_NOT_FOR_TEMPLATES = {
    "conversation",
    "messages",
    "tools",
    "tokenize",
    "add_generation_prompt",
    "continue_final_message",
}


class ModelSettings(Settings):
    model: Location = Field(min_length=1)
    """A hub id, a folder, a LoRA's folder, or a .gguf file."""
    dtype: DtypeName = "auto"
    """The type that the model and the judges are held in. auto is the fastest that the device does well."""
    quantize: Quantization | None = None
    """nf4 or int8 holds the model's linear layers in 4 or 8 bits. It needs the quantize extra."""


class GenerationSettings(Settings):
    max_new_tokens: int | None = Field(default=None, ge=1)
    """The longest reply, in tokens. Left out, it is enough for nine in ten of a chat model's replies, up to 512. A
    model that continues plain text, or never ends, gets 32."""
    temperature: float = Field(default=0.8, gt=0)
    """Replies are sampled, and KL is measured, at this temperature."""
    chat_template: bool = True
    """False makes a chat model continue the prompt as plain text."""
    chat_template_kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    """Variables for the chat template, such as {enable_thinking: true}. Thinking is off unless they switch it on."""
    date: datetime.date | None = None
    """The date that chat templates are told, as 2026-01-31. Left out, it is the day on which the run began."""
    system_prompt: str | None = None
    """A system message for the prompts that have none."""
    batch_tokens: int = Field(default=8192, ge=1)
    """The most tokens in a batch, prompts and padding included. Raise it on a GPU. If it is left out, long
    replies are sampled in batches up to four times as large."""
    legacy: bool = False
    """Treat the model as release 0.1.0 did: thinking is left on, and judges see it. Its runs set this themselves."""

    @property
    def reply_tokens(self) -> int:
        """`max_new_tokens`, or a short reply's until a length has been chosen."""
        return self.max_new_tokens or SHORT_REPLY

    @property
    def sampling_batch_tokens(self) -> int:
        """Most replies end well before their limit, so a long limit would leave a default batch nearly empty."""
        given = "batch_tokens" in self.model_fields_set
        return (
            self.batch_tokens
            if given
            else max(self.batch_tokens, _ROWS_OF_LONG_REPLIES * min(self.reply_tokens, LONGEST_DEFAULT_REPLY))
        )

    @field_validator("chat_template_kwargs")
    @classmethod
    def _are_variables(cls, variables: dict[str, JsonValue]) -> dict[str, JsonValue]:
        if taken := sorted(_NOT_FOR_TEMPLATES & variables.keys()):
            raise ValueError(f"'{taken[0]}' is set for each prompt. Leave it out.")
        return variables


def lora_folder(name: str | Path) -> Path | None:
    """Where the LoRA is, if `name` is the folder of a LoRA or of a run, and holds no whole model."""
    path = Path(name).expanduser()
    if name == "demo" or any(path.glob("model*.safetensors")):
        return None
    return next((folder for folder in (path, path / "adapter") if (folder / LORA_CONFIG).is_file()), None)


def split_lora(name: str) -> tuple[str, str | None]:
    """The whole model that `name` stands for or was trained on, and `name` again if it is a LoRA."""
    if not (folder := lora_folder(name)):
        return name, None
    try:
        base = json.loads((folder / LORA_CONFIG).read_bytes()).get("base_model_name_or_path")
    except (OSError, ValueError, AttributeError) as error:
        raise UserError(f"Cannot read {folder / LORA_CONFIG}: {first_line(error)} Restore that file.") from None
    if not base or not isinstance(base, str):
        raise UserError(f"The LoRA in {name} does not name its base. Set base_model_name_or_path in its {LORA_CONFIG}.")
    return base, name
