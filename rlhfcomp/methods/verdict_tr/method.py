"""One round of `verdict-tr`, from top to bottom."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from rlhfcomp import distributed
from rlhfcomp.methods.adapter_settings import LearnedSettings
from rlhfcomp.methods.interface import Inputs, Method, Outcome, Record, Round, share_evenly
from rlhfcomp.methods.kl_search import CHECK_REPLIES, OUT_OF_REACH, TARGET_SHARE, scale_by_sampling
from rlhfcomp.methods.verdict_tr.adapter import LoraSpace
from rlhfcomp.methods.verdict_tr.background import in_background
from rlhfcomp.methods.verdict_tr.belief import Gradient, GradientBelief, Observations, centre, group_sums, least_squares
from rlhfcomp.methods.verdict_tr.gradients import Differentiator, prompt_tokens_for
from rlhfcomp.methods.verdict_tr.judge_model import JudgeModel, Prediction
from rlhfcomp.methods.verdict_tr.soundness import Soundness, less_repetition
from rlhfcomp.methods.verdict_tr.start import Start, find_start
from rlhfcomp.methods.verdict_tr.tone import tone_directions
from rlhfcomp.methods.verdict_tr.trust_region import (
    ALWAYS_ALLOWED,
    EVIDENCE_RAMP,
    RETREAT,
    Line,
    LinearModel,
    StepTest,
    earned_share,
    next_reach,
)
from rlhfcomp.methods.verdict_tr.verdicts import RoundReplies, verdict_source
from rlhfcomp.models.layout import block_of
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.replies import Reply, evenly_spaced, replies_with, trace_of
from rlhfcomp.progress import Advance, advancing
from rlhfcomp.runs.checkpoints import Checkpoint

# The constants in this file are choices.
_BIAS_SHARE = 0.5
"""The token bias starts at this share of the spread of the words' rewards."""
_GROWTH, _SHRINKAGE = 1.5, 0.5
"""The factors on the radius after a test. They are milder than a textbook's 2 and ¼, since the tests are noisy."""
_TOKENS_FOR_THE_KL, _REPLIES_FOR_THE_KL = 384, (6, 12)
"""A round measures its adapter's KL on about this many tokens, in at least and at most this many replies."""
_CHECK_SHARE = 1 / 7
"""The final KL check samples this share of the replies that tuning read, which keeps it near a tenth of the time."""
_FAR_FROM_THE_LIMIT, _FEW_CHECK_REPLIES = 0.6, 16
"""An adapter that is meant to use less than this share of the limit has room for the wide margin of a small sample."""
_LOOSE_AIM = 1.25
"""With no `max_kl`, that sample may exceed the intended KL by this factor, which is within its noise."""
_MAX_FINAL_SCALE = 32.0
"""On a file of pairs, the Fisher matrix can overstate the KL of sampled replies a hundredfold."""
_EXTRA_TOKENS = 48 * 512
"""By default the extra replies have room for at most this many tokens, so long replies get fewer extra ones."""


@dataclass(frozen=True)
class State:
    """What one round hands to the next, apart from the belief."""

    thetas: Tensor
    """(2, dim): the adapter, and its rival in the next round. The rival is usually the adapter before its last step."""
    kl: float = 0.0
    """The adapter's KL from the start. A step predicts it, and the next round measures it."""
    radius: float | None = None
    """The trust radius, as √(2 · KL). None until the first step."""
    step_length: float = 0.0
    reach: float | None = None
    """With no `max_kl`, the KL that fresh verdicts and sound text have allowed so far."""
    prompts_used: int = 0
    comparisons: int = 0
    spare_calls: int = 0
    """Judge calls that earlier rounds did not need, because replies were equal."""
    ask_again: Sequence[int] = ()
    """The positions of the prompts that the next round repeats."""


class VerdictTR(Method):
    _space: LoraSpace
    _start: Start
    _belief: GradientBelief
    _line: Line
    _state: State

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self._settings, adapter = inputs.settings.verdict_tr, inputs.settings.adapter
        assert isinstance(adapter, LearnedSettings)
        self._differentiator = Differentiator(adapter, inputs.policy, prompt_tokens_for(inputs.settings))
        self._source = verdict_source(inputs)
        self._finds_its_strength = inputs.settings.max_kl is None

    def run_round(self, this: Round, rounds_left: int) -> Checkpoint:
        state, source, clock = self._state, self._source, self._inputs.clock

        # 1. Sample. The adapter writes half of each prompt's replies, and the adapter before it the other half.
        #    In the first round the base model writes them, half of them under a hint if there is one.
        edit = self._space.edit(state.thetas if self._has_step_to_test else state.thetas[0])
        writer = edit if this.number > 1 else BASE
        enlarged = replace(this, judge_calls=this.judge_calls + min(state.spare_calls, this.judge_calls))
        drawn = source.replies_to_judge(enlarged, state.prompts_used, writer, state.ask_again)

        # 2. Ask the judge, and differentiate each reply's log-probability.
        def differentiate(advance: Advance) -> Observations:
            whole = source.with_extra_replies(drawn, this, writer, advance)
            return Observations.of(whole, self._differentiator, self._space, edit if source.samples else BASE, advance)

        with in_background(differentiate) if source.waits_for_a_person else nullcontext() as result_of_background:
            if not (verdicts := source.verdicts(this, state.prompts_used, drawn)):
                prompts_used = state.prompts_used + len(drawn.positions)
                return self._checkpoint(replace(state, prompts_used=prompts_used), {}, None)
            label = f"Round {this.number}: gradients"
            with clock("differentiating"), advancing(label, len(drawn.replies), "replies") as advance:
                fresh = result_of_background() if result_of_background else differentiate(advance)
        self._belief.add(fresh := fresh.with_verdicts(verdicts))

        own = [reply for reply, variant in zip(drawn.replies, drawn.variants, strict=True) if not variant]
        if source.samples and state.kl:
            with clock("checking the KL"):
                self._state = replace(state, kl=self._kl_along(own, edit))
        with clock("optimizing"):
            state, record, self._line, prior_mean = distributed.on_main(lambda: self._update(own, fresh, rounds_left))
        self._belief.close_round(prior_mean)
        if this.number == 1 and self._start.hint_win_rates:
            record["hint_win_rates"] = self._start.hint_win_rates
        state = replace(
            self._with_next_prompts(state, this, drawn, fresh), comparisons=state.comparisons + len(verdicts)
        )
        return self._checkpoint(state, record, fresh)

    def _update(
        self, own: Sequence[Reply], fresh: Observations, rounds_left: int
    ) -> tuple[State, Record, Line, Tensor]:
        """Steps 3 to 6. `own` holds the adapter's own replies. The tensor returned is the belief's next prior mean."""
        state, start, kept = self._state, self._start, Observations.joined(self._belief.rounds)
        products = kept.gradient_products()
        newest = Line.of(fresh, state.thetas, state.kl) if self._source.samples else Line.empty()
        line, test = self._line + newest, self._test(fresh, state) if self._has_step_to_test else None

        # 3. Fit the model of the judge, and find how far from the start the adapter may go.
        judge_model = JudgeModel.fit(kept, products, self._tone)
        record: Record = {"evidence": judge_model.evidence}
        text = Soundness.of(own) if start.text and state.thetas.any() else start.text
        allowed = TARGET_SHARE * start.allowance
        if self._finds_its_strength and text and start.text:
            record["unsound"] = fault = text.fault_beside(start.text)
            improving = newest.rises() or (test is not None and test.outcome == "confirmed")
            state = replace(state, reach=next_reach(state.reach, state.kl, allowed, improving, bool(fault)))
        ceiling = math.sqrt(2 * (state.reach or allowed))
        least_radius = ceiling / math.sqrt(rounds_left)
        measures_curvature = self._finds_its_strength if self._settings.curvature is None else self._settings.curvature
        if measures_curvature and (peak := line.peak()) < ceiling:
            ceiling, record["peak_kl"] = peak, peak**2 / 2
        if rounds_left == 1:  # Earlier rounds explore, since verdicts on new replies are the best evidence.
            ceiling *= math.sqrt(earned_share(judge_model.evidence, not self._finds_its_strength))

        # 4. Test the last step on the fresh verdicts. It is undone if it lost.
        step_from, radius = 0, state.radius or least_radius
        if test:
            record |= {"step_win_rate": test.win_rate, "last_step": test.outcome}
            if test.outcome == "undone":
                step_from, radius = 1, _SHRINKAGE * min(radius, state.step_length)
            elif test.outcome == "confirmed":
                radius *= _GROWTH
        radius = max(radius, least_radius)

        # 5. Update the belief over the gradient.
        penalties = text.penalties_beside(start.text) if text and start.text else 1.0
        gradient = self._gradient(kept, products, judge_model, penalties * self._settings.repetition_penalty)

        # 6. Take the trust-region step, in the span of the gradient and the last two adapters.
        model = LinearModel.fit(fresh, state.thetas, gradient, fresh.peers).stretched_to(state.kl)
        point = model.step(model.points[step_from], radius, ceiling)
        length = (point - model.points[step_from]).norm().item()
        # While the evidence is in doubt, the adapter's rival is the start. That is the sharpest test of any gain.
        in_doubt = self._source.samples and judge_model.evidence < EVIDENCE_RAMP[1]
        state = replace(
            state,
            thetas=torch.stack([point.float() @ model.basis, state.thetas[step_from] * (not in_doubt)]),
            kl=point.square().sum().item() / 2,
            radius=radius if length or state.radius else None,
            step_length=length,
        )
        record["predicted_gain"] = (model.slope @ (point - model.points[step_from])).item()
        return state, record, line, gradient.next_prior_mean

    def _kl_along(self, own: Sequence[Reply], edit: Edit) -> float:
        """The adapter's KL from the start, measured on a few of its own replies."""
        policy, count = self._inputs.policy, replies_with(_TOKENS_FOR_THE_KL, own, *_REPLIES_FOR_THE_KL)
        some = evenly_spaced(own, count)
        hidden, at_start = (trace_of(policy.teacher_force(some, one), "hidden") for one in (edit, self._origin))
        return policy.head.kl(hidden, at_start).sum().item() / len(some)

    @cached_property
    def _tone(self) -> Tensor:
        return tone_directions(self._inputs.policy)

    @property
    def _origin(self) -> Edit:
        return self._space.edit(torch.zeros(self._space.dim)) if self._space.origin else BASE

    @property
    def _has_step_to_test(self) -> bool:
        return self._settings.test_steps and self._state.step_length > 0

    def _test(self, fresh: Observations, state: State) -> StepTest | None:
        if self._source.samples:
            return StepTest.head_to_head(fresh.variants == 0, fresh.groups, fresh.advantages)
        return StepTest.by_margins(fresh, state.thetas[0] - state.thetas[1])

    def _gradient(self, kept: Observations, products: Tensor, judge_model: JudgeModel, penalty: float) -> Gradient:
        """A judged reply's label is its real advantage. The model of the judge labels only the extra replies."""
        if not self._source.samples:
            return self._belief.fit(kept, products, kept.advantages)
        labels, guess = kept.advantages, torch.zeros(())
        if self._settings.extra_replies:
            predicted = judge_model.predict(kept, products)
            labels, guess = torch.where(kept.judged, labels, predicted.rewards), self._token_bias(predicted, kept)
        labels = less_repetition(labels, kept, penalty)
        if (stop := self._space.stop_weights) is not None:
            guess = guess + least_squares(
                torch.stack([self._space.token_bias(stop, gate) for gate in (0, 1)]), kept, labels
            )
        return self._belief.fit(kept, products, labels, guess)

    def _token_bias(self, predicted: Prediction, kept: Observations) -> Tensor:
        """A first guess at the gradient. Words that the judge likes can be favoured with no sampling noise."""
        bias = self._space.token_bias(predicted.word_weights)
        effect = centre(kept.along(bias[None]), kept.prompts).norm().clamp(min=1e-30)
        return bias * (_BIAS_SHARE * centre(predicted.word_rewards, kept.prompts).norm() / effect)

    def _with_next_prompts(self, state: State, this: Round, drawn: RoundReplies, fresh: Observations) -> State:
        """The next round gets the calls that equal replies saved.

        If most prompts gave only ties, it also repeats those on which the judge told replies apart.
        """
        state = replace(state, prompts_used=state.prompts_used + len(drawn.positions))
        # A run from before format 4 may have later rounds in its log already, so its prompts must not change.
        if not self._source.samples or self._inputs.first_format < 4:
            return state
        decided = group_sums(fresh.advantages.abs(), fresh.prompts)[: len(drawn.positions)] > 0
        contested = [position for position, differs in zip(drawn.positions, decided, strict=True) if differs]
        spare = state.spare_calls + this.judge_calls - self._source.calls_paid_for(self._state.prompts_used, drawn)
        ties = len(decided) - len(contested)
        return replace(
            state,
            ask_again=contested[::-1][: max(0, ties - len(contested))],
            spare_calls=0 if self._inputs.settings.budget.comparisons else spare,
        )

    # The rest is what the training loop needs around the rounds.

    def describe(self) -> str:
        blocks = ", ".join(dict.fromkeys(block_of(layer).rpartition(".")[2] for layer in self._differentiator.layers))
        return f"verdict-tr changes these blocks: {blocks}."

    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        rounds = self._source.plan(earlier)
        total = self._settings.extra_replies if rounds[0].judge_calls else 0
        if "extra_replies" not in self._settings.model_fields_set:
            total = min(total, _EXTRA_TOKENS // self._inputs.policy.settings.reply_tokens)
        # The round that tries the hints gets no extra replies, since distilling makes the base model's out of date.
        trial = [0] if self._inputs.settings.hints and not earlier and len(rounds) > 1 else []
        extra = trial + share_evenly(total, len(rounds) - len(trial))
        return [*earlier, *(replace(new, extra_replies=count) for new, count in zip(rounds, extra, strict=True))]

    def calibrate(self, plan: Sequence[Round]) -> Checkpoint:
        space, start = find_start(self._inputs, self._differentiator, self._source, plan)
        covered = {"layers": self._differentiator.layers, "prompt_tokens": self._differentiator.prompt_tokens}
        return Checkpoint.of(covered | start.record(), space.tensors())

    def restore(self, number: int, checkpoint: Checkpoint) -> None:
        record, tensors, differentiator = checkpoint.record, checkpoint.tensors, self._differentiator
        if number == 0:
            differentiator.layers = record["layers"]  # Before format 4 they did not include attention.
            differentiator.prompt_tokens = record.get("prompt_tokens", 0)
            device = self._inputs.policy.model.device
            self._space = LoraSpace.from_tensors(tensors, record["layers"], differentiator.changes_cache, device)
            self._start = Start.from_record(record, self._inputs.settings.kl_limit)
            self._belief, self._line = GradientBelief(self._space.dim), Line.empty()
            self._state = State(torch.zeros(2, self._space.dim))
            return
        if replies := checkpoint.section("replies"):
            self._belief.add(Observations.from_tensors(replies))
            self._belief.close_round(tensors["prior_mean"])
        self._line = Line(tensors.get("line", self._line.products))
        self._state = State(tensors["thetas"], **{name: record[name] for name in vars(self._state).keys() & record})

    def _checkpoint(self, state: State, record: Record, fresh: Observations | None) -> Checkpoint:
        self._state = state
        tensors = {f"replies/{name}": value for name, value in fresh.tensors().items()} if fresh else {}
        tensors |= {"thetas": state.thetas, "prior_mean": self._belief.prior_mean, "line": self._line.products}
        scalars = {name: value for name, value in vars(state).items() if name != "thetas"}
        return Checkpoint.of(scalars | record, tensors)

    def finish(self, records: Sequence[Record]) -> Outcome:
        inputs, start, theta = self._inputs, self._start, self._state.thetas[0]
        replies = min(CHECK_REPLIES, max(CHECK_REPLIES // 2, round(_CHECK_SHARE * sum(map(len, self._belief.rounds)))))
        is_far = self._state.kl < _FAR_FROM_THE_LIMIT * start.allowance
        faults: list[str] = []

        def retreat_if_unsound(sample: Sequence[Reply], kl: float) -> float | None:
            guarded = self._finds_its_strength and kl > ALWAYS_ALLOWED
            if not (guarded and start.text and (fault := Soundness.of(sample).fault_beside(start.text))):
                return None
            faults.append(fault)
            return RETREAT * kl

        scale, kl = 0.0, 0.0
        if self._state.kl:
            scale, kl = scale_by_sampling(
                inputs,
                lambda scale: self._space.edit(scale * theta),
                start.allowance,
                # With no max_kl, no verdict supports a stronger adapter than the rounds chose.
                max_scale=1.0 if self._finds_its_strength else _MAX_FINAL_SCALE,
                target_kl=self._state.kl * (_LOOSE_AIM if is_far and self._finds_its_strength else 1),
                replies=_FEW_CHECK_REPLIES if is_far else replies,
                reference=self._origin,
                lower_target=retreat_if_unsound,
            )
        edit = self._space.edit(scale * theta)
        if self._space.origin:  # That KL was from the distilled hint, and `max_kl` is from the base model.
            scale, kl = scale_by_sampling(inputs, edit.scaled, start.max_kl, replies=replies)
            edit = edit.scaled(scale)
        warning = OUT_OF_REACH if self._state.kl and not scale else self._warning(records, faults)
        figures: Record = {"found_its_strength": self._finds_its_strength}
        if inputs.settings.hints:
            figures["hints_kept"] = list(start.hints_kept)
        return Outcome(edit, kl, start.max_kl, self._space.dim, [warning] if warning else [], figures)

    def edit_so_far(self) -> Edit | None:
        return self._space.edit(TARGET_SHARE * self._state.thetas[0]) if hasattr(self, "_state") else None

    def remarks_on(self, record: Record) -> list[str]:
        remarks = []
        if outcome := record.get("last_step"):
            remarks.append(f"The step before won {record['step_win_rate']:.2f} on fresh verdicts: {outcome}.")
        if fault := record.get("unsound"):
            remarks.append(f"Replies began to {fault}, so the adapter goes no further.")
        return remarks

    def _warning(self, records: Sequence[Record], faults: Sequence[str]) -> str | None:
        evidence = next((record["evidence"] for record in reversed(records) if "evidence" in record), -math.inf)
        advice = "More judge calls may find a faint preference. 'rlhfcomp check-judge' shows how steady the judge is."
        advice = advice if self._source.samples else "More pairs may show a faint preference."
        spent = f"{self._state.kl:.1f} nats of the {self._start.allowance:g} that it may use"
        if not self._state.kl and self._space.origin:
            return f"The verdicts show no slope, so the adapter is the distilled hint alone. {advice}"
        if not self._state.kl:
            return f"The verdicts show no slope, so no KL was spent and the adapter stays at zero. {advice}"
        if evidence < EVIDENCE_RAMP[1]:
            return f"The verdicts show only a faint slope, which may be noise. Tuning spent {spent}. {advice}"
        if faults:
            return f"The adapter was weakened, since its replies began to {faults[-1]}. Give max_kl to go further."
        if not self._finds_its_strength and self._state.kl < 0.75 * TARGET_SHARE * self._start.allowance:
            return f"Tuning stopped at {spent}, since the verdicts did not support longer steps."
        return None
