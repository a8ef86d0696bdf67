"""From a judge's settings to the judge."""

from rlhfcomp.judges.function import load_function
from rlhfcomp.judges.protocol import Judge
from rlhfcomp.judges.scoring import ScoringJudge
from rlhfcomp.judges.settings import FunctionSettings, JudgeSettings, RewardModelSettings


def build_judge(settings: JudgeSettings, device: str, seed: int) -> Judge:
    """Each kind is imported on demand, so that none pays for another's libraries."""
    match settings:
        case FunctionSettings():
            return ScoringJudge(load_function(settings.function), name=settings.function)
        case RewardModelSettings():
            from rlhfcomp.judges.reward_model import RewardModel

            return ScoringJudge(RewardModel(settings, device), name=settings.model)
