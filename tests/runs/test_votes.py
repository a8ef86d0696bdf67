import json

import pytest

from rlhfcomp.errors import UserError
from rlhfcomp.runs.votes import Votes
from rlhfcomp.storage import FORMAT_VERSION
from tests.support.runs import rows_of

WON = {"prompt": "Hé", "chosen": "a\u2028b", "rejected": "c", "verdict": 1}
TIED = {"prompt": "Hé", "first": "a", "second": "c", "verdict": 0}


def test_a_vote_is_replaced_and_taken_back_without_touching_those_of_another_chat(tmp_path):
    ours, theirs = Votes(tmp_path / "votes"), Votes(tmp_path / "votes")
    ours.set("ours", WON)
    theirs.set("theirs", WON)
    ours.set("ours", TIED)
    assert ours.counts == Votes(tmp_path / "votes").counts == {1: 1, 0: 1}
    ours.set("ours", None)
    assert rows_of(tmp_path / "votes.jsonl") == [WON | {"id": "theirs", "format_version": FORMAT_VERSION}]
    assert rows_of(tmp_path / "votes.undecided.jsonl") == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_loses_nothing(tmp_path, encoding):
    line = json.dumps(WON, ensure_ascii=False)
    (tmp_path / "votes.jsonl").write_bytes(f"{line}\r\n\r\n{line}".encode(encoding))
    Votes(tmp_path / "votes").set("new", WON)
    assert [WON.items() <= row.items() for row in rows_of(tmp_path / "votes.jsonl")] == [True] * 3


@pytest.mark.parametrize(
    ("content", "words"),
    [(b'{}\n{"prompt', "Line 2"), (b"[1]", "Line 1"), (b'{"a": "\xe9"}', "UTF-8"), (b'{"format_version": 9}', "newer")],
)
def test_a_file_that_cannot_be_kept_whole_is_refused(tmp_path, content, words):
    (tmp_path / "votes.jsonl").write_bytes(content)
    with pytest.raises(UserError, match=words):
        Votes(tmp_path / "votes")


def test_a_full_disk_is_named_and_leaves_the_earlier_vote(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    votes = Votes(tmp_path / "votes")
    votes.set("one", WON)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(UserError, match="No space left"):
        votes.set("one", TIED)
    assert Votes(tmp_path / "votes").counts == {1: 1}
