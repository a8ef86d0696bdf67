import pytest

from rlhfcomp.errors import UserError
from rlhfcomp.judges.protocol import Verdict
from tests.support.judges import good_first, match, opened_judge

SOURCE = """
import numpy as np

def by_word(word):
    def prefer(prompts, firsts, seconds):
        assert set(prompts) == {"How was the day?"}
        return np.sign([second.count(word) - first.count(word) for first, second in zip(firsts, seconds)])
    return prefer

def constant(answer):
    return lambda prompts, firsts, seconds: answer

def nothing():
    pass
"""


@pytest.fixture
def custom(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    return lambda name, **options: opened_judge(kind="custom", factory=f"{tmp_path}/mine.py:{name}", options=options)


def test_one_call_for_each_unequal_pair(custom):
    matches = [match("good", "poor"), match("same", "same"), match("poor", "good"), match("so", "so so")]
    with custom("by_word", word="good") as judge:
        assert judge.decide(matches) == [Verdict.FIRST, Verdict.TIE, Verdict.SECOND, Verdict.TIE]
    assert judge.calls == 3


def test_none_is_no_verdict(custom):
    with custom("constant", answer=[None, 1]) as judge:
        assert judge.decide(good_first(2)) == [None, Verdict.SECOND]
    assert "no verdict on 1 of 2" in judge.warnings()[0]


@pytest.mark.parametrize("answer", [None, "AB", [1], [1, 2], [True, False], [0.5, 1], ["A", "B"], [[1], [1]]])
def test_anything_else_is_refused(custom, answer):
    with custom("constant", answer=answer) as judge, pytest.raises(UserError, match="-1 if the first reply wins"):
        judge.decide(good_first(2))


def test_a_broken_factory_shows_when_the_judge_is_built(custom):
    with pytest.raises(UserError, match="must return a function"):
        custom("nothing")
    with pytest.raises(UserError, match="unexpected keyword argument 'wrod'"):
        custom("by_word", wrod="good")
