"""The vLLM sampler against a real server. `make test-vllm` runs this file; the usual suite does not collect it."""

import json
import os
import subprocess
import time
from contextlib import closing

import pytest

from benchmarks.vllm_server import VllmServer
from rlhfcomp.policy.edits import Edit
from rlhfcomp.samplers.base import build_sampler
from rlhfcomp.samplers.settings import VllmSettings
from tests.support.models import tiny_model
from tests.support.policies import plain_log_softmax, requests, through_peft, tiny_policy
from tests.support.runs import summary_of
from tests.support.vllm import (
    ANSWERS,
    SIZES,
    ask,
    assert_as_recorded,
    easy_tuning,
    exchanges,
    random_lora,
    save_servable_model,
)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_servable_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def server(model, tmp_path_factory):
    with VllmServer(model, tmp_path_factory.mktemp("server") / "vllm.log") as started:
        yield started


def loras_on(server):
    return [card["id"] for card in ask(server.base_url, "/models")[1]["data"] if card["parent"]]


def test_it_answers_as_recorded(server, model, tmp_path):
    answers = exchanges(server.base_url, model, tmp_path)
    if os.environ.get("RECORD"):
        ANSWERS.write_text(json.dumps(answers, indent=1) + "\n")
    assert_as_recorded(answers)


def test_replies_follow_the_whole_softmax_of_the_edited_model(server, tmp_path):
    """True samples' mean log-probability is minus the entropy. Truncation would raise it, a lost LoRA lower it."""
    policy, edit = tiny_policy(model=tiny_model(**SIZES)), Edit(random_lora(16))
    with closing(build_sampler(policy, VllmSettings(kind="vllm", base_url=server.base_url))) as sampler:
        replies = sampler.sample(requests(128), edit)
    truth, surprises = through_peft(policy.model, edit, tmp_path), []
    for reply in replies:
        rows = plain_log_softmax(truth, reply).detach()
        surprises += (rows[range(len(rows)), reply.tokens] - (rows.exp() * rows).sum(dim=1)).tolist()
    assert sum(surprises) / len(surprises) == pytest.approx(0, abs=0.12)  # About three standard errors.


def test_a_whole_tuning_wins_though_the_server_is_killed_in_it(server, model, tmp_path):
    output, log = tmp_path / "run", tmp_path / "log"
    project, flags = easy_tuning(tmp_path, model, server.base_url)
    command, environment = project.command(output, *flags)
    with log.open("w") as file, subprocess.Popen(command, env=environment, stdout=file, stderr=file) as tuning:
        while tuning.poll() is None and not (any(output.glob("checkpoints/round-001.*")) and loras_on(server)):
            time.sleep(0.05)
        server.kill()
        server.start()
    assert tuning.returncode == 0, log.read_text()
    assert "Waiting up to" in log.read_text()
    assert summary_of(output)["held_out"]["win_rate_interval"][0] > 0.5
    assert not loras_on(server)
