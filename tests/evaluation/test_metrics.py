import pytest

from rlhfcomp.evaluation.metrics import cautions, looping, repetition


def test_repetition_counts_repeated_token_pairs():
    assert [repetition(tokens) for tokens in ([], [1], [1, 2, 3], [7, 7, 7, 7, 7])] == [0, 0, 0, 0.75]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, None),
        ({"win_rate_interval": [0.45, 0.8]}, "not significant"),
        ({"win_rate_interval": [0.2, 0.4]}, "does worse"),
        ({"tuning_judge": {"win_rate": 0.75, "win_rate_interval": [0.65, 0.85]}}, None),
        ({"tuning_judge": {"win_rate": 0.95, "win_rate_interval": [0.9, 1]}}, "game the tuning judge"),
        ({"repetition": {"base": 0.01, "tuned": 0.2}}, "repetition rose"),
        ({"length": {"base": 20, "tuned": 5}}, "from 20 to 5 tokens"),
    ],
)
def test_cautions_name_what_looks_wrong(change, words):
    sound = {
        "win_rate": 0.7,
        "win_rate_interval": [0.6, 0.8],
        "length": {"base": 20, "tuned": 22},
        "repetition": {"base": 0.01, "tuned": 0.02},
    }
    assert [words in caution for caution in cautions(sound | change)] == ([True] if words else [])


def test_a_pair_loops_from_its_third_time_within_a_short_stretch():
    assert looping([1, 2, 7, 1, 2, 8]) == looping([]) == 0
    assert looping([1, 2, 7, 1, 2, 8, 1, 2]) == 1 / 7
    assert looping([*range(100)] * 3) == 0
