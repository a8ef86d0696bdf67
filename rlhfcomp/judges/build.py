"""From a judge's settings to the judge."""

from typing import TYPE_CHECKING

from rlhfcomp.errors import import_extra
from rlhfcomp.judges.both_orders import BothOrdersJudge
from rlhfcomp.judges.custom import CustomJudge
from rlhfcomp.judges.function import load_function
from rlhfcomp.judges.protocol import Judge
from rlhfcomp.judges.scoring import ScoringJudge
from rlhfcomp.judges.settings import (
    CustomSettings,
    FunctionSettings,
    HttpSettings,
    HumanSettings,
    JudgeSettings,
    LocalSettings,
    RewardModelSettings,
)

if TYPE_CHECKING:
    import torch


def build_judge(settings: JudgeSettings, device: str, seed: int, dtype: "torch.dtype | None" = None) -> Judge:
    """Each kind is imported on demand, so that none pays for another's libraries."""
    match settings:
        case FunctionSettings():
            return ScoringJudge(load_function(settings.function), name=settings.function)
        case RewardModelSettings():
            from rlhfcomp.judges.reward_model import RewardModel

            return ScoringJudge(RewardModel(settings, device, dtype), name=settings.model)
        case LocalSettings():
            from rlhfcomp.judges.local import LocalModel

            return BothOrdersJudge(LocalModel(settings, device, dtype))
        case HttpSettings():
            import_extra("openai", "http")
            from rlhfcomp.judges.http.model import ServedModel

            return BothOrdersJudge(ServedModel(settings))
        case HumanSettings():
            import_extra("flask", "human")
            from rlhfcomp.judges.human.judge import HumanJudge

            return HumanJudge(settings, seed)
        case CustomSettings():
            return CustomJudge(settings)
