import csv

import pytest
import yaml

from rlhfcomp import minimize
from rlhfcomp.ablation.functions import function_problem
from rlhfcomp.ablation.study import Study
from rlhfcomp.ablation.sweep import Sweep
from rlhfcomp.cli.main import main
from rlhfcomp.config.files import load
from rlhfcomp.config.packaged import packaged_recipes
from tests.support.runs import Project, rows_of

STUDY = {
    "functions": ["ellipsoid-10"],
    "dims": [3],
    "budgets": [60],
    "seeds": [0, 1],
    "methods": [{"method": "posterior-tr"}, {"method": "sign-sgd", "label": "=tuned", "grid": {"rate": [1e-6, 0.5]}}],
}


@pytest.fixture
def ablate(tmp_path, monkeypatch):
    def run(plots=False, **changes):
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(STUDY | {"output_dir": str(tmp_path / "out")} | changes))
        with monkeypatch.context() as patch:
            if not plots:
                patch.setattr("rlhfcomp.ablation.plots.plot", lambda *arguments: None)
            if main(["ablate", "--config", str(tmp_path / "study.yaml")]):
                return None
        return list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))

    return run


def test_the_figures_are_those_of_plain_runs_with_the_grids_best_setting(ablate, tmp_path):
    rows = ablate(plots=True, noise=[0.1])
    assert [row["method"] for row in rows] == ["posterior-tr", "'=tuned"] * 2
    problem = function_problem("ellipsoid-10", 3, 0.1, seed=1)
    truth = minimize(problem.compare, problem.x0, budget=60, seed=1)
    assert float(rows[2]["value"]) == problem.value(truth.x[None]).item()
    assert len(list((tmp_path / "out").glob("*.png"))) == 4
    assert ablate()[1]["options"] == '{"rate": 0.5}'


def test_a_run_ends_at_its_target_and_counts_its_points(ablate):
    ours, theirs = ablate(functions=["bbob-1"], target=0.01, budgets=[500])[:2]
    assert ours["reached"] == "True"
    assert float(ours["value"]) <= 0.01
    assert int(ours["comparisons"]) < 500
    assert int(theirs["points"]) <= 2 * int(theirs["comparisons"])


def test_a_study_resumes_and_grows(ablate, tmp_path):
    first, log = ablate(), tmp_path / "out/runs.jsonl"
    before = rows_of(log)
    assert ablate(seeds=[0, 1, 2])[:4] == first
    assert (rows_of(log)[: len(before)], len(rows_of(log))) == (before, len(before) + 2)


@pytest.mark.parametrize("feedback", ["replay", "duel"])
def test_a_recipe_is_a_problem_too(ablate, tmp_path, feedback):
    methods = [{"method": "posterior-tr"}, {"method": "posterior-tr", "label": "plain", "whiten": False}]
    methods += [{"method": "backprop-sign-sgd", "options": {"rate": 0.5}}] * (feedback == "replay")
    overrides = {"feedback": feedback, "budget.judge_calls": 128, "data.held_out": 8}
    rows = ablate(functions=[], recipe=str(Project(tmp_path).recipe), overrides=overrides, methods=methods, seeds=[0])
    assert all(0 <= float(row["win_rate"]) <= 1 and 0 < int(row["judge_calls"]) <= 128 for row in rows)
    assert rows[0]["value"] != rows[1]["value"]
    if feedback == "replay":
        assert float(rows[0]["value"]) == pytest.approx(float(rows[2]["value"]), abs=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"functions": ["ellipsoid-10", "bbob-25"]}, "no function 'bbob-25'"),
        ({"methods": [{"method": "stp", "grid": {"rat": [1, 2]}}]}, "Did you mean 'rate'"),
        ({"functions": ["bbob-1"], "methods": [{"method": "backprop-sign-sgd"}]}, "needs gradients"),
        ({"tuning_seeds": [1]}, "overlap"),
    ],
)
def test_mistakes_show_before_any_run(ablate, tmp_path, capsys, changes, message):
    assert ablate(**changes) is None
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", [name for name in packaged_recipes() if name.startswith("ablations/")])
def test_every_study_parses(name, tmp_path):
    assert Sweep(load(Study, name, {"output_dir": tmp_path})).cases
