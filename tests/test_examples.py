"""The README, the tutorial and the examples run as written, on tiny models that have the hub's names."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import rlhfcomp
from rlhfcomp.chat import server
from rlhfcomp.cli.main import main
from tests.support.models import PROMPTS, save_classifier, save_tiny_model
from tests.support.runs import ROOT, summary_of

EXAMPLES = ROOT / "examples"
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
SMALL = {"budget.judge_calls": 16, "data.held_out": 4, "generation.max_new_tokens": 3, "verdict_tr.extra_replies": 0}
BART = {"encoder_layers": 1, "decoder_layers": 1, "decoder_attention_heads": 4, "encoder_ffn_dim": 32}
BART |= {"decoder_ffn_dim": 32, "init_std": 0.3, "eos_token_id": 1}
# These would install packages, or run this very test.
NOT_RUN = {"pip install .", "source .venv/bin/activate", "make test"}


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    """transformers takes a name for a folder, if there is one."""
    folder = tmp_path_factory.mktemp("hub")
    save_tiny_model(folder / "openai-community/gpt2", "gpt2", chat_template=None)
    save_tiny_model(folder / "distilbert/distilgpt2", "gpt2", chat_template=None)
    save_tiny_model(folder / "HuggingFaceTB/SmolLM2-135M-Instruct")
    save_tiny_model(folder / "MY_MODEL")
    save_classifier(folder / SENTIMENT, "llama", ["NEGATIVE", "POSITIVE"])
    save_classifier(folder / "facebook/bart-large-mnli", "bart", ["contradiction", "neutral", "entailment"], **BART)
    save_classifier(folder / "MY_REWARD_MODEL", "llama", ["reward"])
    (folder / "prompts.jsonl").write_text("\n".join(json.dumps({"prompt": prompt}) for prompt in PROMPTS))
    return folder


@pytest.fixture
def small_runs(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for entry in hub.iterdir():
        Path(entry.name).symlink_to(entry)
    tune = rlhfcomp.tune
    monkeypatch.setattr(rlhfcomp, "tune", lambda *config, **keys: tune(*config, **keys | SMALL))
    monkeypatch.setattr(server, "write_replies", lambda *_: None)  # The chat would wait for a person.


def run_command(line):
    if line == "make demo":
        line = "rlhfcomp tune " + re.search(r"tune_adapter\.py (.*) \$", (ROOT / "Makefile").read_text())[1]
        line = line.replace("recipes/", shlex.quote(f"{ROOT}/recipes/"))
    program, command, *flags = shlex.split(line)
    keys = SMALL if command == "tune" else {}
    small = [str(word) for key, value in keys.items() for word in (f"--{key}", value)]
    assert program == "rlhfcomp" and main([command, *flags, *small]) == 0, line


def follow(page):
    """Do what a reader does with each block. A block that follows "as `NAME`:" is saved under that name."""
    namespace = {"__name__": "__main__"}
    for name, language, code in re.findall(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(code, namespace)
        elif language == "sh":
            for line in (line.partition(" #")[0].strip() for line in code.splitlines()):
                if line not in NOT_RUN:
                    run_command(line)
        else:
            assert language == "text", f"A reader cannot tell what to do with this block:\n{code}"


def judged_runs():
    return {run.name for run in Path("runs").iterdir() if summary_of(run)["judge_calls"]}


def test_the_readme(small_runs):
    follow(ROOT / "README.md")
    assert judged_runs() == {"demo", "cheerful", "tuning"}
    assert Path("tuned.gguf").read_bytes().startswith(b"GGUF")


def test_the_tutorial(small_runs):
    follow(ROOT / "docs/tutorial.md")
    assert judged_runs() == {"sea"}
    assert Path("sea-model/model.safetensors").exists()


@pytest.mark.parametrize("program", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs_as_its_docstring_says(small_runs, monkeypatch, program):
    usage = re.search(r"^python examples/(.*)", program.read_text(), re.MULTILINE)[1]
    monkeypatch.setattr(sys, "argv", usage.replace("MODEL", "MY_MODEL").replace("PROMPTS", "prompts.jsonl").split())
    runpy.run_path(str(EXAMPLES / sys.argv[0]), run_name="__main__")
    assert judged_runs() == {program.stem}


def test_the_notebook(small_runs):
    namespace = {"__name__": "__main__"}
    for cell in json.loads((EXAMPLES / "objects.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    assert judged_runs() == {"objects"}
    assert namespace["score"](["", ""], ["It was his hat.", "That was all."], ["hat", "hat"]) == [1, 0]


def test_the_examples_reward_what_they_say():
    def score(name):
        return runpy.run_path(str(EXAMPLES / name))["score"]

    assert score("json_answers.py")(['{"answer": "4"}', '{"reply": "4"}', '["answer"]', "answer: 4"]) == [1, 0, 0, 0]
    assert score("sums.py")([""] * 3, ["11 + 12 = 23.", "23, or 24", "No idea"], ["23"] * 3) == [1, 0, 0]
    replies = ["word " * 79 + "end.", "word " * 80, "word " * 49 + "end.", "word " * 124 + "end.\n"]
    assert score("whole_replies.py")(replies) == [0, -30, -10, -5]
