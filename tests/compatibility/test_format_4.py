"""A run that was stopped under format 4 resumes with every verdict, and from then on knows its base and its judge."""

from dataclasses import replace
from pathlib import Path

import pytest

from rlhfcomp.cli.main import main
from rlhfcomp.samplers.in_process import InProcessSampler
from tests.compatibility.test_format_1 import rewind, verdicts_of
from tests.compatibility.test_format_3 import in_a_copy
from tests.support.runs import summary_of


@pytest.mark.parametrize(("version", "checkpoints"), [(4, 0), (4, 2), (5, 1), (6, 1)])
def test_it_resumes_with_no_verdict_paid_twice(version, checkpoints, tmp_path, monkeypatch, capsys):
    run = in_a_copy(version, tmp_path, monkeypatch)
    calls, verdicts = summary_of(run)["judge_calls"], verdicts_of(run)
    rewind(run, checkpoints, lines_lost=0)
    assert main(["tune", "--config", "recipe.yaml"]) == 0
    assert (verdicts_of(run), summary_of(run)["judge_calls"]) == (verdicts, calls)

    Path("rewards.py").write_text(Path("rewards.py").read_text().replace("[len", "[-len"))
    assert main(["tune", "--config", "recipe.yaml", "--budget.judge_calls", "48"]) == 2
    assert "--accept_changed judge" in capsys.readouterr().err


def test_posterior_tr_keeps_its_verdicts_where_a_later_release_samples_other_replies(tmp_path, monkeypatch):
    def sample_others(self, requests, *rest, **options):
        return sample(self, [replace(request, seed=request.seed + 1) for request in requests], *rest, **options)

    run, sample = in_a_copy(1, tmp_path, monkeypatch), InProcessSampler.sample
    before, verdicts = summary_of(run), verdicts_of(run)
    rewind(run, checkpoints=2, lines_lost=0)
    monkeypatch.setattr(InProcessSampler, "sample", sample_others)
    assert main(["tune", "--config", "recipe.yaml"]) == 0
    assert verdicts_of(run) == verdicts
    assert summary_of(run)["rounds"][-1]["pairs"] == before["rounds"][-1]["pairs"] > 0
