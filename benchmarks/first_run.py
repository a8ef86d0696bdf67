"""A person's first run, with a scripted clicker in the person's place. It resumes where it stopped.

The clicker uses the judging page's own routes. It follows a rule, errs one time in ten, and takes five seconds a click.
"""

import argparse
import json
import random
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import fmean
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from benchmarks.cells import Figures, kept, table
from benchmarks.preferences.tasks import RULES

PREFERENCES = ("cheerful", "concise", "plain")
SECONDS_A_CLICK = 5
ERROR_RATE = 0.1
_HELD_OUT = 128
_POLL_SECONDS = 0.1


def cheerful(prompts: list[str], replies: list[str]) -> list[float]:
    return _scores("cheerful", replies)


def concise(prompts: list[str], replies: list[str]) -> list[float]:
    return _scores("concise", replies)


def plain(prompts: list[str], replies: list[str]) -> list[float]:
    return _scores("plain", replies)


def _scores(preference: str, replies: list[str]) -> list[float]:
    return [RULES[preference].score("", reply, "") for reply in replies]


def run(preference: str, folder: Path) -> Figures:
    """recipes/fifty_clicks.yaml, but the rule itself judges the held-out replies, with no errors, on more prompts."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    rule = {"kind": "function", "function": f"benchmarks.first_run:{preference}"}
    command = [
        sys.executable,
        "-m",
        "rlhfcomp",
        "tune",
        "--config",
        "fifty_clicks",
        "--output_dir",
        str(folder / "run"),
    ]
    command += ["--data.held_out", str(_HELD_OUT), "--evaluation.judge", json.dumps(rule)]
    command += ["--evaluation.ask_tuning_judge", "false", "--evaluation.strengths", "[]"]
    log, started = folder / "log.txt", time.monotonic()
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as tuning:
        try:
            while not (link := re.search(r"http://\S+(?=\n)", log.read_text())):
                _pause_while_running(tuning, log)
            clicks = _click_through(link[0], preference, tuning, log)
            tuning.wait()
        finally:
            tuning.kill()
    held_out = json.loads((folder / "run/summary.json").read_text())["held_out"]
    span = clicks[-1] - clicks[0]
    return {
        "clicks": len(clicks),
        "win_rate": held_out["win_rate"],
        "kl": held_out["kl"],
        "waiting_share": 1 - SECONDS_A_CLICK * (len(clicks) - 1) / span,
        "seconds_to_the_first_pair": clicks[0] - SECONDS_A_CLICK - started,
    }


def _click_through(link: str, preference: str, tuning: subprocess.Popen[bytes], log: Path) -> list[float]:
    """The time of each click."""
    coin, clicks = random.Random(preference), []
    while (view := _ask(link, "view"))["stage"] != "finished":
        if view["stage"] != "judging":
            _pause_while_running(tuning, log)
            continue
        time.sleep(SECONDS_A_CLICK)
        left, right = _scores(preference, [view["left"], view["right"]])
        errs = coin.random() < ERROR_RATE
        if left == right:
            choice = coin.choice(["left", "right"]) if errs else "tie"
        else:
            choice = "left" if (left > right) != errs else "right"
        _ask(link, "action", {"turn": view["turn"], "action": choice})
        clicks.append(time.monotonic())
    return clicks


def _pause_while_running(tuning: subprocess.Popen[bytes], log: Path) -> None:
    if tuning.poll() is not None:
        raise RuntimeError(f"The run ended early. See {log}.")
    time.sleep(_POLL_SECONDS)


def _ask(link: str, route: str, body: dict[str, Any] | None = None) -> Any:
    data = json.dumps(body).encode() if body else None
    request = Request(link.replace("/?", f"/{route}?"), data, {"Content-Type": "application/json"})
    with build_opener(ProxyHandler({})).open(request) as response:
        return json.load(response)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/first_run"))
    output = parser.parse_args().output
    runs = {name: kept(output / f"{name}.json", run, name, output / name) for name in PREFERENCES}
    rows = [
        [name, str(found["clicks"]), f"{found['win_rate']:.2f}", f"{found['kl']:.1f}", f"{found['waiting_share']:.0%}"]
        for name, found in runs.items()
    ]
    print(table(["Preference", "Clicks", "Win rate", "KL", "Waiting"], rows))
    print(f"\nThe mean win rate is {fmean(found['win_rate'] for found in runs.values()):.3f}.")


if __name__ == "__main__":
    main()
