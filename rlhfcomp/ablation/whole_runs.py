"""A study of whole tuning runs: held-out win rates at a common KL, against the budget of judge calls."""

import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from rlhfcomp.ablation.study import POLICY_GRADIENT, Entrant, PolicyGradientOptions, Study
from rlhfcomp.ablation.sweep import Run, RunLog
from rlhfcomp.config.files import load
from rlhfcomp.config.validation import validate
from rlhfcomp.data.rows import Rows
from rlhfcomp.errors import BudgetTooSmall, UserError
from rlhfcomp.judges.protocol import Ranker
from rlhfcomp.methods.adapter_settings import LearnedSettings
from rlhfcomp.methods.interface import Inputs, Round, require_calls
from rlhfcomp.methods.kl_search import TARGET_SHARE, scale_by_sampling
from rlhfcomp.methods.settings import VERDICT_TR
from rlhfcomp.methods.verdict_tr.adapter import calibrate_space
from rlhfcomp.methods.verdict_tr.belief import Observations
from rlhfcomp.methods.verdict_tr.gradients import Differentiator, prompt_tokens_for
from rlhfcomp.methods.verdict_tr.verdicts import SampledVerdicts
from rlhfcomp.policy.edits import Edit
from rlhfcomp.progress import say, unwatched
from rlhfcomp.runs.budgeted_judge import BudgetedJudge
from rlhfcomp.runs.checkpoints import Checkpoints
from rlhfcomp.training.job import Job, open_job
from rlhfcomp.training.loop import train
from rlhfcomp.training.recipe import Recipe
from rlhfcomp.training.settle import method_for

_MAX_SCALE = 1000.0
"""A baseline with a tiny rate ends near the base model, and is still compared at the common KL."""
_SHARED_KEYS = ("model", "dtype", "quantize", "data", "judge", "generation", "sampler", "evaluation", "max_kl", "seed")


class WholeRunSweep:
    def __init__(self, study: Study) -> None:
        self._study, self._log = study, RunLog(study)
        self._open = ExitStack()
        self._job: tuple[object, Job] | None = None
        self.cases = list(product(study.judges or [Path(str(study.recipe)).stem], study.judge_calls))
        for (judge, calls), entrant in product(self.cases, study.methods):  # Mistakes show before any run does.
            for options in entrant.settings():
                recipe, _ = self._settings(judge, calls, entrant, options, seed=0)
                if recipe.method.reads_pairs:
                    raise UserError("A study of whole runs counts judge calls, so it cannot use feedback: dataset.")
                method_for(recipe)

    def run(self) -> list[Run]:
        """The reported runs. A grid's best setting is chosen for each judge and budget."""
        study, runs = self._study, []
        with self._open:
            chosen = self._best_settings()
            # Seeds and judges are the outer loops, since each needs the model and the judge loaded again.
            for seed, (judge, calls), entrant in product(study.seeds, self.cases, study.methods):
                options = chosen[judge, calls, entrant.name]
                edge = any(
                    len(values) > 1 and options[key] in (values[0], values[-1]) for key, values in entrant.grid.items()
                )
                names = {"problem": judge, "method": entrant.name, "options": options, "seed": seed, "at_edge": edge}
                runs.append(names | self._run(judge, calls, entrant, options, seed, reported=True))
        return runs

    def _best_settings(self) -> dict[tuple[str, int, str], dict[str, Any]]:
        wins: dict[tuple[str, int, str], dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for seed, (judge, calls), entrant in product(self._study.tuning_seeds, self.cases, self._study.methods):
            for index, options in enumerate(grid := entrant.settings()):
                run = self._run(judge, calls, entrant, options, seed, reported=False) if len(grid) > 1 else {}
                wins[judge, calls, entrant.name][index] += run.get("win_rate", 0)
        grids = {entrant.name: entrant.settings() for entrant in self._study.methods}
        return {key: grids[key[2]][max(totals, key=totals.__getitem__)] for key, totals in wins.items()}

    def _run(self, judge: str, calls: int, entrant: Entrant, options: dict[str, Any], seed: int, reported: bool) -> Run:
        recipe, policy_gradient = self._settings(judge, calls, entrant, options, seed)

        def work() -> Run:
            if self._job is None or self._job[0] != (judge, seed):
                self._open.close()
                self._job = (judge, seed), self._open.enter_context(open_job(recipe, recipe.load_rows()))
            say(f"{entrant.name} {options or ''}: {judge}, {calls} judge calls, seed {seed}.")
            return _tune_and_measure(self._job[1], recipe, policy_gradient, reported) | {"budget": calls}

        keys = recipe.model_dump(mode="json", exclude_defaults=True)
        return self._log.once([keys, entrant.method, options, reported], work)

    def _settings(
        self, judge: str, calls: int, entrant: Entrant, options: dict[str, Any], seed: int
    ) -> tuple[Recipe, PolicyGradientOptions | None]:
        study, policy_gradient = self._study, None
        keys: dict[str, Any] = {"optimizer.method": VERDICT_TR}
        if entrant.method == VERDICT_TR:
            keys["verdict_tr"] = options
        elif entrant.method == POLICY_GRADIENT:
            policy_gradient = validate(PolicyGradientOptions, options, source=f"the options of {POLICY_GRADIENT}")
        else:
            adapter = {"kind": "steer", "dim": study.dims[0], "whiten": entrant.whiten}
            keys = {"optimizer": {"method": entrant.method, **options}, "adapter": adapter}
        keys |= {"budget.judge_calls": calls, "seed": seed} | ({"model": study.model} if study.model else {})
        keys |= {"judge": study.judges[judge]} if study.judges else {}
        recipe = load(Recipe, study.recipe, keys, study.overrides, entrant.overrides)
        # One model serves all methods, and all are compared at one KL.
        shared = load(Recipe, study.recipe, keys, study.overrides)
        if any(getattr(recipe, key) != getattr(shared, key) for key in _SHARED_KEYS):
            raise UserError(f"The overrides of '{entrant.name}' may not change any of: {', '.join(_SHARED_KEYS)}.")
        return recipe.model_copy(update={"max_kl": recipe.method.kl_limit}), policy_gradient


def _tune_and_measure(
    job: Job, recipe: Recipe, policy_gradient: PolicyGradientOptions | None, reported: bool
) -> dict[str, Any]:
    """`job` has the model and the judge loaded, and `recipe` gives the method.

    A run that only helps to choose a setting is not `reported`, and is measured on tuning prompts.
    """
    assert job.judge
    judge, started = BudgetedJudge(job.judge, budget=recipe.budget.judge_calls), time.process_time()
    settings = recipe.method.with_defaults(judge_ranks=isinstance(job.judge, Ranker) and not policy_gradient)
    inputs = replace(job.method_inputs(judge), settings=settings)
    try:
        edit = _sign_policy_gradient(inputs, policy_gradient) if policy_gradient else _tuned(inputs, recipe)
    except BudgetTooSmall as error:
        return {"refused": str(error), "judge_calls": 0}
    seconds = time.process_time() - started

    if edit.changes_weights:
        target = TARGET_SHARE * settings.kl_limit
        scale, _ = scale_by_sampling(inputs, edit.scaled, torch.inf, target_kl=target, max_scale=_MAX_SCALE)
        edit = edit.scaled(scale)
    if not reported:
        job = replace(job, rows=Rows(job.rows.tuning, job.rows.tuning[: len(job.rows.held_out)]))
    figures = job.evaluate(edit).figures
    return {"judge_calls": judge.calls, "seconds": seconds, "win_rate": figures["win_rate"], "kl": figures["kl"]}


def _tuned(inputs: Inputs, recipe: Recipe) -> Edit:
    method = method_for(recipe)(inputs)
    with TemporaryDirectory() as scratch:
        train(method, method.plan([]), inputs.judge, Checkpoints(Path(scratch)), inputs.clock, lambda record: None)
    edit = method.edit_so_far()  # Its scale does not matter, so the method's own KL check is skipped.
    assert edit
    return edit


def _sign_policy_gradient(inputs: Inputs, options: PolicyGradientOptions) -> Edit:
    """signSGD on the backpropagated policy gradient, with verdict-tr's adapter, advantages and kernels.

    θ ← θ + η · sign(Σᵢ advantageᵢ · ∇ log π(reply i)) / √dim, so η is the length of a step.
    """
    adapter, budget, source = inputs.settings.adapter, inputs.settings.budget.judge_calls, SampledVerdicts(inputs)
    assert isinstance(adapter, LearnedSettings)
    calls = options.prompts_per_step * source.calls_per_prompt
    require_calls(budget, calls, "One step of the policy gradient", [])
    differentiator = Differentiator(adapter, inputs.policy, prompt_tokens_for(inputs.settings))
    steps = [Round(number + 1, calls, 0) for number in range(budget // calls)]
    space = calibrate_space(differentiator, source.replies_to_calibrate_on(steps[0]), adapter.gates, inputs.seed)
    theta = torch.zeros(space.dim)
    for step in steps:
        edit, prompts_used = space.edit(theta), (step.number - 1) * options.prompts_per_step
        drawn = source.replies_to_judge(step, prompts_used, edit)
        seen = Observations.of(drawn, differentiator, space, edit, unwatched)
        gradient = seen.with_verdicts(source.verdicts(step, prompts_used, drawn)).advantages @ seen.gradients.float()
        theta += options.rate / step.number**options.decay * gradient.sign() / space.dim**0.5
    return space.edit(theta)
