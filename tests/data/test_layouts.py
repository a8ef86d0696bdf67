import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp.data.loading import load_pairs, load_prompts
from rlhfcomp.data.records import Message, Pair, Prompt
from rlhfcomp.data.settings import DataSettings
from rlhfcomp.data.split import split
from rlhfcomp.errors import UserError


def said(role, content):
    return {"role": role, "content": content}


ASK, GOOD, BAD = said("user", "Why?"), said("assistant", "Because."), said("assistant", "No.")
EARLIER = [said("user", "Hi"), said("assistant", "Hello")]
PLAIN = Prompt.from_text("Why?")
LONG = Prompt((Message("user", "Hi"), Message("assistant", "Hello"), Message("user", "Why?")))
INSTRUCTED = Prompt((Message("system", "Be kind."), Message("user", "Why?")))
REPLIES = {"chosen": "Because.", "rejected": "No."}
TRANSCRIPT = "\n\nHuman: Hi\n\nAssistant: Hello\n\nHuman: Why?\n\nAssistant: "

LAYOUTS = {
    "plain": ({"prompt": "Why?", **REPLIES}, PLAIN),
    "conversational": ({"prompt": [*EARLIER, ASK], "chosen": [GOOD], "rejected": [BAD]}, LONG),
    "implicit": ({"chosen": [*EARLIER, ASK, GOOD], "rejected": [*EARLIER, ASK, BAD]}, LONG),
    "a prompt beside whole lists": ({"prompt": "Why?", "chosen": [ASK, GOOD], "rejected": [ASK, BAD]}, PLAIN),
    "transcripts": ({"chosen": TRANSCRIPT + "Because.", "rejected": TRANSCRIPT + "No."}, LONG),
    "alpaca": ({"instruction": "Why?", "input": "This.", "output": "x", **REPLIES}, Prompt.from_text("Why?\n\nThis.")),
    "alpaca with history": ({"instruction": "Why?", "history": [["Hi", "Hello"]], **REPLIES}, LONG),
    "sharegpt": (
        {
            "conversations": [{"from": "human", "value": "Why?"}],
            "chosen": {"from": "gpt", "value": "Because."},
            "rejected": {"from": "gpt", "value": "No."},
        },
        PLAIN,
    ),
    "orca": ({"system": "Be kind.", "question": "Why?", **REPLIES}, INSTRUCTED),
    "openai": (
        {"input": {"messages": [ASK], "tools": []}, "preferred_output": [GOOD], "non_preferred_output": [BAD]},
        PLAIN,
    ),
    "numbered": ({"input": "Why?", "output_1": "No.", "output_2": "Because.", "label": 2}, PLAIN),
    "indexed": ({"prompt": "Why?", "response_0": "No.", "response_1": "Because.", "better_response_id": 1}, PLAIN),
    "lettered": ({"Prompt": "Why?", "Response A": "Because.", "Response B": "No.", "Winner": "model_a"}, PLAIN),
}


@pytest.fixture
def saved(tmp_path):
    def save(*rows, **keys):
        (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return DataSettings(path=str(tmp_path / "rows.jsonl"), **keys)

    return save


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_are_recognized_by_themselves(saved, name):
    row, prompt = LAYOUTS[name]
    assert load_pairs(saved(row)).rows == [Pair(prompt, "Because.", "No.")]
    assert load_prompts(saved(row)).rows == [prompt]


@pytest.mark.parametrize(
    "row",
    [
        "Why?",
        {"turns": ["Why?", "And?"]},
        {"messages": [ASK, GOOD]},
        {"instruction": "Why?", "instances": [{"input": ""}]},
    ],
)
def test_layouts_of_prompts(saved, row):
    assert load_prompts(saved(row)).rows == [PLAIN]


def test_an_implicit_prompt_in_plain_text_ends_between_words(saved):
    rows = load_pairs(saved({"chosen": "The sky is blue.", "rejected": "The sky is black."})).rows
    assert rows == [Pair(Prompt.from_text("The sky is"), " blue.", " black.")]


def test_rows_of_no_use_are_counted_by_reason(saved):
    tie = {"prompt": "a", "reply_a": "b", "reply_b": "c", "label": "Tie"}
    found = load_pairs(saved(LAYOUTS["plain"][0], {"chosen": "a b", "rejected": "a b"}, REPLIES, REPLIES, tie))
    assert len(found.rows) == 1
    assert list(found.skipped.values()) == [1, 2, 1]
    assert [word in note for word, note in zip(("equal", "no prefix", "tie"), found.notes, strict=True)] == [True] * 3


def test_a_column_mapping_covers_the_rest(saved):
    row, columns = (
        {"q": "Why?", "yes": "Because.", "no": "No.", "prompt": 7},
        {"prompt": "Q", "chosen": "yes", "rejected": "no"},
    )
    assert load_pairs(saved(row, columns=columns)).rows == [Pair(PLAIN, "Because.", "No.")]
    with pytest.raises(UserError, match="Did you mean 'yes'"):
        load_pairs(saved(row, columns=columns | {"chosen": "yess"}))


def test_labels_that_could_mean_either_reply_are_not_guessed(saved):
    rows = [{"prompt": "Why?", "reply_a": "Because.", "reply_b": "No.", "label": label} for label in (1, 0)]
    with pytest.raises(UserError, match=r"data\.first_wins"):
        load_pairs(saved(*rows))
    assert [pair.chosen for pair in load_pairs(saved(*rows, first_wins=1)).rows] == ["Because.", "No."]


@given(
    st.lists(st.sampled_from(["a b", "A  b ", "c", "d", "e", "f"]), max_size=20), st.integers(1, 3), st.integers(0, 9)
)
def test_held_out_prompts_never_also_appear_in_tuning(texts, count, seed):
    rows = [Prompt.from_text(text) for text in [*texts, "a b", "c", "d", "e"]]
    tuning, held_out = ({row.text.lower().replace(" ", "") for row in side} for side in split(rows, count, seed))
    assert len(held_out) == count
    assert not tuning & held_out
    assert sum(map(len, split(rows, count, seed))) == len(rows)


def test_the_default_holds_out_128_or_a_third():
    sizes = [len(split([Prompt.from_text(str(i)) for i in range(count)], None, 0)[1]) for count in (2, 90, 1000)]
    assert sizes == [1, 30, 128]
