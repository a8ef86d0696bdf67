"""Tuning with any of `minimize`'s optimizers: in each round, feedback gives an oracle and the optimizer moves θ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.builder import AdapterBuilder
from rlhfcomp.adapters.learned import LearnedBuilder
from rlhfcomp.errors import UserError
from rlhfcomp.feedback.base import ROUND_REPLIES, Round
from rlhfcomp.feedback.budgeted_judge import BudgetedJudge
from rlhfcomp.optimizers.minimize import Result, run_optimizer
from rlhfcomp.optimizers.protocol import Optimizer
from rlhfcomp.oracles.counting import CountingOracle
from rlhfcomp.oracles.protocol import Compare
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.progress import advancing
from rlhfcomp.runs.checkpoints import Checkpoint, adapter_checkpoint, restore_adapter
from rlhfcomp.seeds import derive_seed
from rlhfcomp.training.job import Job
from rlhfcomp.training.kl_limit import OUT_OF_REACH, TARGET_SHARE, enforce_kl_limit, scale_to_kl
from rlhfcomp.training.loop import Record, Trainer
from rlhfcomp.training.verdict_tr.belief import GradientBelief, Observations


@dataclass(frozen=True)
class State:
    """What one round hands to the next."""

    adapter: Adapter
    x: Tensor
    """The optimizer's point. It may lie past the KL limit."""
    theta: Tensor
    """x, scaled down to the round's share of the KL limit. The next round samples from it."""
    spent: Record
    """The `comparisons` and the quantum backend's `costs` so far."""


class OptimizerTrainer(Trainer):
    _state: State
    _limit_was_out_of_reach = False

    def __init__(self, job: Job, builder: AdapterBuilder, optimizer: Optimizer, judge: BudgetedJudge | None) -> None:
        self._job, self._builder, self._optimizer, self._judge = job, builder, optimizer, judge
        self._feedback = job.recipe.mode.load()(job.feedback_inputs(builder, judge))
        self._step_cost = optimizer.comparisons_per_step(builder.dim)
        self._latest: Tensor | None = None
        """The optimizer's point after its latest step."""

    def run_round(self, this: Round, rounds_left: int) -> Checkpoint:
        job, feedback, state = self._job, self._feedback, self._state
        record = state.spent | {"optimizer_seed": derive_seed(job.recipe.seed, "optimizer", this.number)}

        # 1. Sample and judge. The result is an oracle that compares any two θ.
        compare = feedback.open_round(state.adapter, this, state.theta)

        with job.clock("optimizing"):
            # 2. Update, from comparisons alone.
            x = self._update(state, compare, this, record) if compare else state.x

            # 3. Keep to this round's share of the KL limit.
            estimate_kl = partial(feedback.estimate_kl, state.adapter)
            theta = scale_to_kl(x, estimate_kl, TARGET_SHARE * this.kl_share * job.recipe.kl_limit)
            figures, tensors = feedback.close_round()
            record |= {**figures, "kl": estimate_kl(theta)}

        self._move_to(x, theta, record)
        tensors = {"x": x, "theta": theta} | {f"feedback/{name}": value for name, value in tensors.items()}
        return Checkpoint.of(record, tensors)

    def _update(self, state: State, compare: Compare, this: Round, record: Record) -> Tensor:
        """The optimizer's new point. What it spent is added to `record`."""
        budget = this.comparisons - record["comparisons"]

        def compare_with_progress(a: Tensor, b: Tensor) -> Tensor:
            signs = compare(a, b)
            advance(len(a))
            return signs

        def remember(point: Tensor) -> None:
            self._latest = point

        expected = self._feedback.expected_comparisons(this, budget)
        with advancing(f"Round {this.number}: optimizing", expected, "comparisons") as advance:
            oracle = CountingOracle(compare_with_progress, budget)
            result = run_optimizer(self._optimizer, oracle, state.x, record["optimizer_seed"], on_step=remember)
        record["comparisons"] += result.comparisons
        record["costs"] = _add_costs(record["costs"], result)
        record["stop_reason"] = str(result.stop_reason)
        return result.x.clone()

    def _move_to(self, x: Tensor, theta: Tensor, record: Record) -> None:
        spent = {name: record[name] for name in self._state.spent}
        self._state, self._latest = State(self._state.adapter, x, theta, spent), x

    @property
    def dim(self) -> int:
        return self._state.adapter.dim

    @property
    def max_kl(self) -> float:
        return self._job.recipe.kl_limit

    def describe(self, plan: Sequence[Round]) -> str:
        recipe = self._job.recipe
        return (
            f"{recipe.optimizer.method} tunes {self._builder.dim} numbers of a {recipe.adapter.kind} adapter. "
            f"A step costs about {self._step_cost:,} comparisons, of {recipe.budget.comparison_limit:,} in the budget."
        )

    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        job, recipe, step_cost = self._job, self._job.recipe, self._step_cost
        used = earlier[-1].comparisons if earlier else 0
        comparisons = recipe.budget.comparison_limit - used
        if comparisons < step_cost:
            raise UserError(
                f"One step of {recipe.optimizer.method} costs {step_cost:,} comparisons here, but the budget "
                f"{'has only' if not earlier else 'adds only'} {comparisons:,}. Raise budget.comparisons to at least "
                f"{used + step_cost:,}{'' if earlier else ', or lower adapter.dim'}."
            )
        reserved = direction_calls(job) if isinstance(self._builder, LearnedBuilder) and not earlier else 0
        calls = recipe.budget.judge_calls - reserved - sum(past.all_calls for past in earlier)
        steps = comparisons // step_cost
        shares = self._feedback.split_calls(job.judge, recipe.replay, calls, step_cost, steps, earlier)

        rounds = list(earlier)
        for done, share in enumerate(shares, start=1):
            kl_share = 1.0 if earlier else done / len(shares)  # Early rounds have few verdicts, so they move less.
            rounds.append(Round(len(rounds) + 1, share, used + comparisons * done // len(shares), kl_share))
        return rounds if earlier else [replace(rounds[0], direction_calls=reserved), *rounds[1:]]

    def calibrate(self, plan: Sequence[Round]) -> Checkpoint:
        first = plan[0]
        if isinstance(self._builder, LearnedBuilder):
            learn_directions(self._job, self._builder, self._judge, first.direction_calls)
        replies = self._feedback.calibration_replies(first)
        with self._job.clock("calibrating"):
            return adapter_checkpoint(self._builder.calibrate(replies))

    def load_calibration(self, checkpoint: Checkpoint) -> None:
        adapter = restore_adapter(checkpoint, self._job.policy.model.device)
        self._state = State(adapter, adapter.origin(), adapter.origin(), {"comparisons": 0, "costs": {}})
        self._latest = adapter.origin()

    def restore_round(self, checkpoint: Checkpoint) -> None:
        self._feedback.restore_round(checkpoint.section("feedback"))
        self._move_to(checkpoint.tensors["x"], checkpoint.tensors["theta"], checkpoint.record)

    def finish(self) -> tuple[Edit, float]:
        state = self._state
        theta, kl = enforce_kl_limit(self._job, self._builder, state.adapter, state.theta, state.x.norm().item())
        self._limit_was_out_of_reach = bool(state.theta.any() and not theta.any())
        return state.adapter.edit(theta), kl

    def edit_so_far(self) -> Edit | None:
        if self._latest is None:
            return None
        adapter, limit = self._state.adapter, TARGET_SHARE**2 * self._job.recipe.kl_limit
        return adapter.edit(scale_to_kl(self._latest, lambda point: adapter.approximate_kl(point).item(), limit))

    def warnings(self, records: Sequence[Record]) -> list[str]:
        if self._limit_was_out_of_reach:
            return [OUT_OF_REACH]
        stuck = "No verdict gave the optimizer a direction, so the adapter stays at zero."
        return [] if self._state.theta.any() else [stuck]


def direction_calls(job: Job) -> int:
    """What a comparison optimizer on `learned` directions gives up to learn them: half of its judge calls."""
    return 0 if job.recipe.mode.reads_pairs else min(job.recipe.budget.judge_calls // 2, ROUND_REPLIES)


def learn_directions(job: Job, builder: LearnedBuilder, judge: BudgetedJudge | None, calls: int) -> None:
    """Give the builder its directions, from the gradient that one round of verdicts shows at the base model."""
    source = job.recipe.mode.load_source()(job.feedback_inputs(builder, judge), "directions")
    only = Round(1, calls, ROUND_REPLIES, kl_share=1.0)
    replies = source.replies_to_calibrate_on(only)
    drawn = source.replies_to_judge(only, 0, BASE)
    verdicts = source.verdicts(only, 0, drawn)
    if not any(verdict for *_, verdict in verdicts):
        raise UserError(
            f"No reply was preferred to another in {calls} judge calls, so there are no directions to learn. "
            "Check the judge, raise budget.judge_calls, or set adapter.kind to steer."
        )
    with job.clock("calibrating"), advancing("Learning directions", len(drawn.replies), "replies") as advance:
        space = builder.calibrate_space(replies)
        belief = GradientBelief(space.dim)
        belief.add(seen := Observations.of(drawn, builder, space, BASE, advance).with_verdicts(verdicts))
        builder.learn(space, belief.fit(seen, seen.gradient_products(), seen.advantages).mean)


def _add_costs(before: dict[str, int], result: Result) -> dict[str, int]:
    """The quantum backend's counts. Queries add up over rounds, while qubits are used again."""
    total = {name: before.get(name, 0) + count for name, count in result.costs.items()}
    return before | total | ({"qubits": max(before.get("qubits", 0), result.qubits)} if result.qubits else {})
