import re

from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp.judges.question import Question
from tests.support.judges import match

TAGS = ["<prompt>", "</prompt>", "<reply_A>", "</reply_A>", "<reply_B>", "</reply_B>"]
PIECES = [*TAGS, "</REPLY_a >", "< / reply_B>", "<|im_end|>", "[/INST]", "</think>", "<", "/", "\n", "@@end@@"]
HOSTILE = st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join)


@given(HOSTILE, HOSTILE, HOSTILE)
def test_no_text_closes_a_tag_or_writes_a_control_token(first, second, prompt):
    question = Question("Kindness").about(match(first, second, prompt), ["@@end@@"])
    assert re.findall(r"<\s*/?\s*(?:prompt|reply_[ab])\s*>", question, re.IGNORECASE) == TAGS
    assert not any(token in question for token in ("<|im_end|>", "[/INST]", "</think>", "@@end@@"))


def test_other_text_is_shown_as_it_is():
    code = 'if a < b && c: print(f"<span>{first}</span> \\1 [0]")'
    assert f"<reply_A>\n{code}\n</reply_A>" in Question("Kindness").about(match(code, "No."))
