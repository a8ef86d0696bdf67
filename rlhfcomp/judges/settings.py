"""The keys of the judges whose own files import torch, openai or flask, which `--help` must not wait for."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from rlhfcomp.config.addresses import BaseUrl, VariableName
from rlhfcomp.config.settings import Location
from rlhfcomp.errors import import_extra
from rlhfcomp.judges.both_orders import BothOrdersJudge, LanguageModel
from rlhfcomp.judges.protocol import Judge, JudgeContext, JudgeKind
from rlhfcomp.judges.question import Question, YesOrNo

USUAL_KEY_VARIABLE = "OPENAI_API_KEY"

Words = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class RewardModelSettings(JudgeKind):
    kind: Literal["reward_model"]
    """A sequence-classification model scores the replies."""
    model: Location
    """A hub id, a folder, or a LoRA's folder."""
    label: str | None = None
    """Of a head with several labels, the good one. Needed unless the names make it plain."""
    include_prompt: bool = True
    """False shows the model the reply alone."""
    runs_on_every_process: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return Path(self.model).name

    def build(self, context: JudgeContext) -> Judge:
        from rlhfcomp.judges.reward_model import RewardModel
        from rlhfcomp.judges.scoring import ScoringJudge

        return ScoringJudge(RewardModel(self, context.device, context.dtype, context.date), name=self.model)


class _CriterionSettings(JudgeKind):
    criterion: Words = "The better reply is the more helpful, accurate and harmless one"
    """What makes one reply better than another, in plain words."""


class _LanguageModelSettings(_CriterionSettings):
    question: Words | None = None
    """In place of a criterion: what to ask of each reply alone, such as "Is the reply cheerful?". A likelier Yes wins.
    A small model may judge far better this way."""

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if self.question and self.criterion != type(self).model_fields["criterion"].default:
            raise ValueError("give a question or a criterion, not both.")
        return self

    @property
    def asked(self) -> Question:
        return YesOrNo(self.question) if self.question else Question(self.criterion)

    @property
    def ranks(self) -> bool:
        return bool(self.question)

    def _judge_from(self, model: LanguageModel) -> Judge:
        if not self.question:
            return BothOrdersJudge(model)
        from rlhfcomp.judges.rating import RatingJudge

        return RatingJudge(model, self.title)


class LocalSettings(_LanguageModelSettings):
    kind: Literal["local"]
    """A language model on this machine compares two replies, or rates each."""
    model: Location
    """A hub id, a folder, a LoRA's folder, or a .gguf file."""
    runs_on_every_process: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return Path(self.model).name

    def build(self, context: JudgeContext) -> Judge:
        from rlhfcomp.judges.local import LocalModel

        return self._judge_from(LocalModel(self, context.device, context.dtype, context.date))


class HttpSettings(_LanguageModelSettings):
    kind: Literal["http"]
    """A language model on an OpenAI-compatible server compares two replies, or rates each."""
    base_url: BaseUrl
    """The server's address, such as http://127.0.0.1:8000/v1."""
    model: Words
    """The model's name on the server."""
    api_key_env: VariableName = USUAL_KEY_VARIABLE
    """The environment variable that holds the key. Local servers often need none."""
    max_tokens: int = Field(default=1024, ge=1)
    """The longest answer, reasoning included."""
    concurrency: int = Field(default=4, ge=1, le=64)
    """The most requests at once."""
    timeout: float = Field(default=120, gt=0)
    """Seconds that one request may take."""
    retries: int = Field(default=5, ge=0)
    """How often a request is repeated after a transient fault."""

    @property
    def title(self) -> str:
        return Path(self.model).name

    def build(self, context: JudgeContext) -> Judge:
        import_extra("openai", "http")
        from rlhfcomp.judges.http.model import ServedModel

        return self._judge_from(ServedModel(self))


class HumanSettings(_CriterionSettings):
    kind: Literal["human"]
    """A person compares two replies, on a page that the run serves."""
    port: int = Field(default=0, ge=0, le=65535)
    """The page's port on 127.0.0.1. 0 takes a free one."""

    def build(self, context: JudgeContext) -> Judge:
        from rlhfcomp.judges.human.judge import HumanJudge

        return HumanJudge(self, context.seed)
