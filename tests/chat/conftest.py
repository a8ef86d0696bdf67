import json
import re
import secrets
import shutil
from random import Random
from threading import Semaphore
from types import SimpleNamespace

import pytest

from rlhfcomp.chat import server, session
from rlhfcomp.cli import chat as command
from tests.support.person import eventually, fetch, in_background
from tests.support.runs import ROOT


class Chat:
    """`rlhfcomp chat` on a thread, with seeded noise. After `hold`, each token waits for `tokens.release`."""

    def __init__(self, run):
        self.run, self.tokens = run, None

    def hold(self):
        self.tokens = Semaphore(0)

    def let_go(self):
        waiting, self.tokens = self.tokens, None
        if waiting:
            waiting.release()

    def view(self):
        return json.loads(fetch(self.link, "view")[1])

    def act(self, action, **values):
        return fetch(self.link, "action", {"action": action, **values})[0]

    def ask(self, prompt="Tell me about the cat.", strength=2, **options):
        assert self.act("ask", prompt=prompt, strength=strength, **options) == 200
        return eventually(lambda: (seen := self.view()["exchange"])["stage"] != "writing" and seen)


@pytest.fixture
def chat(tmp_path, monkeypatch, capsys):
    """On a run that the first release wrote."""
    chat = Chat(shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "copy") / "run")

    class HeldSession(session.Session):
        def __init__(self, votes):
            super().__init__(votes)
            chat.session = self

        def update(self, name, **changes):
            if "replies" in changes and (tokens := chat.tokens):
                tokens.acquire()
            return super().update(name, **changes)

    monkeypatch.setattr(server, "Session", HeldSession)
    monkeypatch.setattr(
        session, "secrets", SimpleNamespace(randbits=Random(0).getrandbits, token_hex=secrets.token_hex)
    )
    flags = ["--model", str(chat.run.parent / "model"), "--generation.max_new_tokens", "12"]
    served = in_background(command.run, [str(chat.run), *flags])
    printed = eventually(
        lambda: re.search(r"http://\S+", capsys.readouterr().err) or (served.done() and served.result())
    )
    chat.link = printed[0]
    yield chat
    chat.session.close()
    chat.let_go()
    served.result(60)
