import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp.report.changes import Change, find_changes

WORDS = [f"w{number}" for number in range(40)]


def text(noise, length=12):
    return " ".join(noise.choices(WORDS, weights=[1 / rank for rank in range(1, 41)], k=length))


def changes(base, tuned):
    return find_changes([{"base": before, "tuned": after} for before, after in zip(base, tuned, strict=True)])


def test_noise_is_shown_as_a_change_in_under_one_run_in_twenty():
    noise = random.Random(0)
    runs = [changes(*([text(noise) for _ in range(32)] for _ in range(2))) for _ in range(60)]
    assert sum(bool(run.rose or run.fell) for run in runs) <= 3


def test_planted_phrases_are_found_once_each_with_their_shares():
    noise = random.Random(0)
    base = [text(noise) + ". Alas" * (index < 20) for index in range(80)]
    tuned = [text(noise) + ". I’m SO glad" * (index < 32) + ", sunny" * (index % 4 == 0) for index in range(80)]
    found = changes(base, tuned)
    assert found.rose == [Change("i'm so glad", 0, 0.4), Change("sunny", 0, 0.25)]
    assert found.fell == [Change("alas", 0.25, 0)]


def test_a_phrase_that_is_part_of_a_words_rise_is_its_example():
    tuned = ["So glad."] * 12 + ["Glad."] * 8
    assert changes(["Fine."] * 20, tuned).rose == [Change("glad", 0, 1, as_in="so glad")]


def test_longer_replies_change_the_length_and_not_the_words():
    noise = random.Random(0)
    found = changes([text(noise, 10) for _ in range(200)], [text(noise, 30) for _ in range(200)])
    assert not {"w0", "w1", "w2"} & {change.name for change in found.rose}
    assert found.lengths[0] == Change("Words", 10, 30)


@pytest.mark.parametrize(("prompts", "is_clear"), [(5, False), (6, True)])
def test_the_test_is_the_exact_one(prompts, is_clear):
    """Five differences one way have a chance of 2/32, and six of 2/64."""
    assert changes(["Go."] * prompts, ["Go!"] * prompts).formats == [Change("An exclamation", 0, 1, is_clear)]


@pytest.mark.parametrize(("tuned", "phrase"), [("很高兴。", "很高兴"), ("खुशी।", "खुशी"), ("Cafe\u0301.", "café")])
def test_words_of_other_scripts_stay_whole(tuned, phrase):
    assert [change.name for change in changes(["."] * 12, [tuned] * 12).rose] == [phrase]


@pytest.mark.parametrize(
    ("reply", "formats"),
    [
        ("Two * three is six, or -6.", {"A digit"}),
        ("Do:\n- this\n- that", {"A list", "No closing punctuation"}),
        ("# Title\n\nIt is **so** `x`.", {"A heading", "Several paragraphs", "Bold or italics", "Code"}),
        ("Why? Because.", {"A question"}),
        ("WOW 🎉 And you?\n", {"A question", "A question at the end", "An emoji", "A word in capitals"}),
        (" ", {"No text at all"}),
    ],
)
def test_formats_are_recognized(reply, formats):
    assert {change.name for change in changes(["Plain."], [reply]).formats} == formats


odd_text = st.lists(st.sampled_from("aB1 '-.\n很\u0301\ud83d🎉"), max_size=12).map("".join)


@given(st.lists(st.tuples(odd_text, odd_text), max_size=3))
def test_swapping_the_sides_swaps_what_rose_and_fell(pairs):
    base, tuned = ([pair[side] for pair in pairs] * 8 for side in range(2))
    forward, backward = changes(base, tuned), changes(tuned, base)
    assert forward.rose == [replace(change, base=change.tuned, tuned=change.base) for change in backward.fell]
