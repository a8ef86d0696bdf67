"""One round of `verdict-tr`, from top to bottom."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rlhfcomp import distributed
from rlhfcomp.adapters.learned import LearnedBuilder, LoraSpace
from rlhfcomp.feedback.base import Round, share_evenly
from rlhfcomp.feedback.budgeted_judge import BudgetedJudge
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.layout import block_of
from rlhfcomp.progress import Advance, advancing
from rlhfcomp.runs.checkpoints import Checkpoint
from rlhfcomp.training.background import in_background
from rlhfcomp.training.job import Job
from rlhfcomp.training.kl_limit import OUT_OF_REACH, TARGET_SHARE, fit_strength, rough_strength
from rlhfcomp.training.loop import Record, Trainer
from rlhfcomp.training.verdict_tr.belief import GradientBelief, Observations, centre
from rlhfcomp.training.verdict_tr.judge_model import JudgeModel, Prediction
from rlhfcomp.training.verdict_tr.step import LocalModel, StepTest

_EVIDENCE_RAMP = (-0.9, 0.3)
"""The KL allowed rises from none to all of it between these log Bayes factors. On 64 replies, random verdicts stay
under the first in seven runs of ten, and the development judges pass the second in eight. More verdicts part them."""
_LEAST_REPETITION_SPREAD = 0.05
"""About that of the demo model's replies. Under it the penalty fades, or a single slip would bear all of it."""
_BIAS_SHARE = 0.5
"""The token bias starts at this share of the spread of the words' rewards. Chosen on the development judges."""
_GROWTH, _SHRINKAGE = 1.5, 0.5
"""Of the radius. They are milder than a textbook's 2 and ¼, since the tests are noisy."""


@dataclass(frozen=True)
class State:
    """What one round hands to the next, beside the belief."""

    thetas: Tensor
    """(2, dim): the adapter, and the one before its last step."""
    kl: float = 0.0
    """The adapter's, by the Fisher matrix."""
    radius: float | None = None
    """As √(2 · KL). None until the first step."""
    step_length: float = 0.0
    predicted_gain: float = 0.0
    prompts_used: int = 0
    comparisons: int = 0
    hints: Sequence[int] = ()
    """The numbers of those that are in play."""


class VerdictTR(Trainer):
    _space: LoraSpace
    _belief: GradientBelief
    _state: State
    _limit_was_out_of_reach = False

    def __init__(self, job: Job, builder: LearnedBuilder, judge: BudgetedJudge | None) -> None:
        self._job, self._builder, self._settings = job, builder, job.recipe.verdict_tr
        self._source = job.recipe.mode.load_source()(job.feedback_inputs(builder, judge))

    def run_round(self, this: Round, rounds_left: int) -> Checkpoint:
        state, source, clock = self._state, self._source, self._job.clock

        # 1. Sample. The adapter writes half of each prompt's replies. While any hint is in play, it writes the other
        #    half under one. After that, the adapter before it does.
        edit = self._space.edit(state.thetas if self._has_step_to_test else state.thetas[0])
        drawn = source.replies_to_judge(this, state.prompts_used, edit, state.hints)
        prompts_used = state.prompts_used + drawn.prompts_judged

        # 2. Ask the judge, and differentiate each reply's log-probability.
        def differentiate(advance: Advance) -> Observations:
            whole = source.with_extra_replies(drawn, this, edit, state.hints, advance)
            return Observations.of(whole, self._builder, self._space, edit if source.samples else BASE, advance)

        with in_background(differentiate) if source.waits_for_a_person else nullcontext() as result_of_background:
            if not (verdicts := source.verdicts(this, state.prompts_used, drawn)):
                return self._checkpoint(replace(state, prompts_used=prompts_used), {}, None)
            label = f"Round {this.number}: gradients"
            with clock("differentiating"), advancing(label, len(drawn.replies), "replies") as advance:
                fresh = result_of_background() if result_of_background else differentiate(advance)
        self._belief.add(fresh := fresh.with_verdicts(verdicts))

        with clock("optimizing"):
            state, record, prior_mean = distributed.on_main(lambda: self._update(fresh, rounds_left))
        self._belief.close_round(prior_mean)
        if self._job.recipe.hints and rounds_left > 1:
            # A hint draws out replies that the base model all but never writes, whose KL no Fisher matrix foretells.
            with clock("checking the KL"):
                theta = state.thetas[0] * rough_strength(self._job, self._edits_along(state), state.kl)
            state = replace(state, thetas=torch.stack([theta, state.thetas[1]]))
        state = replace(state, prompts_used=prompts_used, comparisons=state.comparisons + len(verdicts))
        return self._checkpoint(state, record, fresh)

    def _update(self, fresh: Observations, rounds_left: int) -> tuple[State, Record, Tensor]:
        state, settings, kept = self._state, self._settings, Observations.joined(self._belief.rounds)

        # 3. Fit the model of the judge. Its evidence says how much of max_kl may be spent.
        judge_model = JudgeModel.fit(kept)
        ceiling = self._ceiling(judge_model.evidence)
        record: Record = {"evidence": judge_model.evidence}

        # 4. Test the last step on the fresh verdicts. It is undone if it fell clearly short of its prediction.
        start, radius = 0, state.radius or self._ceiling(math.inf) / math.sqrt(rounds_left)
        if self._has_step_to_test and (test := self._test(fresh, state)):
            record |= {"step_win_rate": test.win_rate, "last_step": test.outcome(state.predicted_gain)}
            if record["last_step"] == "undone":
                start, radius = 1, _SHRINKAGE * min(radius, state.step_length)
            elif record["last_step"] == "confirmed":
                radius *= _GROWTH

        #    A hint stays in play for as long as it makes the adapter's replies better.
        if state.hints:
            tests = {hint: StepTest.head_to_head(fresh, fresh.hints == hint) for hint in state.hints}
            rates = {hint: test.win_rate for hint, test in tests.items() if test}
            record["hint_win_rates"] = {self._job.recipe.hints[hint - 1]: rate for hint, rate in rates.items()}
            state = replace(state, hints=[hint for hint in state.hints if rates.get(hint, 1.0) > 0.5])

        # 5. Update the belief over the gradient. The model of the judge ranks all replies, judged or not.
        if settings.extra_replies and self._source.samples:
            predicted = judge_model.predict(kept)
            rewards = self._less_repetition(predicted.rewards, kept, kept.prompts)
            guess = self._token_bias(predicted, kept)
            gradient, groups = self._belief.fit(kept, rewards, kept.prompts, guess), fresh.prompts
        else:
            rewards = self._less_repetition(kept.advantages, kept, kept.groups)
            gradient, groups = self._belief.fit(kept, rewards, kept.groups), fresh.groups

        # 6. Take the trust-region step, in the span of the gradient and the last two adapters.
        model = LocalModel.fit(fresh, state.thetas, gradient, groups, settings.curvature and self._source.samples)
        point, predicted_gain = model.step(model.points[start], radius, ceiling)
        length = (point - model.points[start]).norm().item()
        state = replace(
            state,
            thetas=torch.stack([point.float() @ model.basis, state.thetas[start]]),
            kl=point.square().sum().item() / 2,
            radius=radius if length or state.radius else None,
            step_length=length,
            predicted_gain=predicted_gain,
        )
        return state, record, gradient.next_prior_mean

    @property
    def _has_step_to_test(self) -> bool:
        return self._settings.test_steps and self._state.step_length > 0 and not self._state.hints

    def _ceiling(self, evidence: float) -> float:
        """How far from the base model the adapter may be, as √(2 · KL). `max_kl` has to be earned by evidence."""
        none, full = _EVIDENCE_RAMP
        share = min(1.0, max(0.0, (evidence - none) / (full - none)))
        return math.sqrt(2 * share * TARGET_SHARE * self._job.recipe.max_kl)

    def _less_repetition(self, rewards: Tensor, kept: Observations, groups: Tensor) -> Tensor:
        """Saying a liked word again is the cheapest way to please many judges, so it is charged for.

        Longer replies repeat more by nature. That part is free, or the penalty would be one on length.
        """
        if not self._source.samples:
            return rewards
        excess, lengths = centre(kept.repetitions, groups), centre(kept.lengths.float(), groups)
        excess = excess - lengths * (excess @ lengths) / (lengths @ lengths).clamp(min=1e-6)
        spread = excess.norm().clamp(min=_LEAST_REPETITION_SPREAD * math.sqrt(len(kept)))
        return rewards - self._settings.repetition_penalty * centre(rewards, groups).norm() * excess / spread

    def _token_bias(self, predicted: Prediction, kept: Observations) -> Tensor:
        """A first guess at the gradient. Words that the judge likes can be favoured with no sampling noise."""
        bias = self._space.token_bias(predicted.word_weights)
        effect = centre(kept.along(bias[None]), kept.prompts).norm().clamp(min=1e-30)
        return bias * (_BIAS_SHARE * centre(predicted.word_rewards, kept.prompts).norm() / effect)

    def _test(self, fresh: Observations, state: State) -> StepTest | None:
        if self._source.samples:
            return StepTest.head_to_head(fresh, fresh.variants == 0)
        return StepTest.by_margins(fresh, state.thetas[0] - state.thetas[1])

    # The rest is what the training loop needs around the rounds.

    @property
    def dim(self) -> int:
        return self._space.dim

    def describe(self, plan: Sequence[Round]) -> str:
        blocks = ", ".join(block_of(layer).rpartition(".")[2] for layer in self._builder.layers)
        return f"verdict-tr changes these blocks: {blocks}."

    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        budget = self._job.recipe.budget
        rounds = self._source.plan(budget.judge_calls, budget.comparisons, earlier)
        extra = share_evenly(self._settings.extra_replies if rounds[0].judge_calls else 0, len(rounds))
        return [*earlier, *(replace(new, extra_replies=count) for new, count in zip(rounds, extra, strict=True))]

    def calibrate(self, first: Round) -> Checkpoint:
        replies = self._source.replies_to_calibrate_on(first)
        with self._job.clock("calibrating"):
            tensors = self._builder.calibrate_space(replies, self._source.replies_that_show_the_hints()).tensors()
        return Checkpoint.of({"layers": self._builder.layers}, tensors)

    def load_calibration(self, checkpoint: Checkpoint) -> None:
        layers, device = checkpoint.record["layers"], self._job.policy.model.device
        self._space = LoraSpace.from_tensors(checkpoint.tensors, layers, self._builder.changes_cache, device)
        hints = list(range(1, len(self._job.recipe.hints) + 1))
        self._belief, self._state = GradientBelief(self.dim), State(torch.zeros(2, self.dim), hints=hints)

    def restore_round(self, checkpoint: Checkpoint) -> None:
        if replies := checkpoint.section("replies"):
            self._belief.add(Observations.from_tensors(replies))
            self._belief.close_round(checkpoint.tensors["prior_mean"])
        scalars = {name: checkpoint.record[name] for name in vars(self._state).keys() & checkpoint.record.keys()}
        self._state = State(checkpoint.tensors["thetas"], **scalars)

    def _checkpoint(self, state: State, record: Record, fresh: Observations | None) -> Checkpoint:
        self._state = state
        tensors = {f"replies/{name}": value for name, value in fresh.tensors().items()} if fresh else {}
        scalars = {name: value for name, value in vars(state).items() if name != "thetas"}
        return Checkpoint.of(
            scalars | record, tensors | {"thetas": state.thetas, "prior_mean": self._belief.prior_mean}
        )

    def finish(self) -> tuple[Edit, float]:
        state, replies_read = self._state, sum(map(len, self._belief.rounds))
        edit_at = self._edits_along(state)
        strength, kl = fit_strength(self._job, edit_at, state.kl, replies_read)
        self._limit_was_out_of_reach = state.kl > 0 and not strength
        return edit_at(strength), kl

    def _edits_along(self, state: State) -> Callable[[float], Edit]:
        """The adapter, at any strength."""
        return lambda strength: self._space.edit(strength * state.thetas[0])

    def edit_so_far(self) -> Edit | None:
        return self._space.edit(TARGET_SHARE * self._state.thetas[0]) if hasattr(self, "_state") else None

    def warnings(self, records: Sequence[Record]) -> list[str]:
        last = next((record for record in reversed(records) if "evidence" in record), {"evidence": -math.inf})
        spent = f"{self._state.kl:.1f} nats of the {self._job.recipe.max_kl:g} that max_kl allows"
        advice = "More judge calls may find a faint preference. 'rlhfcomp check-judge' shows how steady the judge is."
        advice = advice if self._source.samples else "More pairs may show a faint preference."
        if self._limit_was_out_of_reach:
            return [OUT_OF_REACH]
        if not self._state.kl:
            return [f"The verdicts show no slope, so no KL was spent and the adapter stays at zero. {advice}"]
        if last["evidence"] < _EVIDENCE_RAMP[1]:
            return [f"The verdicts show only a faint slope, so tuning stopped at {spent}. {advice}"]
        if self._state.kl < 0.75 * TARGET_SHARE * self._job.recipe.max_kl:
            return [f"Tuning stopped at {spent}, since the verdicts did not bear out longer steps."]
        return []
