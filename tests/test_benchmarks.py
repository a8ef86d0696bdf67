"""The manual's tables are those of the committed raw figures."""

import pytest

from benchmarks import ablations
from benchmarks.cells import fill_tables
from benchmarks.optimizers import report as optimizers
from benchmarks.preferences import report as preferences
from benchmarks.system_prompts.questions import QUESTIONS, is_right
from benchmarks.system_prompts.tasks import ends_with_emoji


@pytest.mark.parametrize("report", [optimizers, preferences, ablations])
def test_the_tables_are_built_from_the_raw_figures(report):
    results = report.read_results(report.RESULTS)
    page, tables = report.PAGE.read_text(), report.tables(results)
    assert fill_tables(page, tables) == page
    assert all(table in page for table in tables.values())


@pytest.mark.parametrize(
    ("report", "changed"),
    [
        (optimizers, lambda rows: [row for row in rows if row.get("n") != 10]),
        (preferences, lambda rows: [row | {"win_rate": 0.5} for row in rows]),
    ],
)
def test_other_figures_give_other_tables(report, changed):
    page = report.PAGE.read_text()
    assert fill_tables(page, report.tables(changed(report.read_results(report.RESULTS)))) != page


def test_an_answer_counts_only_as_a_whole_word():
    assert len(QUESTIONS) == 100
    assert is_right("It is 1,234.", "1234")
    assert not is_right("It is 11234, or Australia.", "1234")
    assert not is_right("Australia", "Au")


def test_only_an_emoji_at_the_end_of_some_words_counts():
    replies = ["The tea is ready. ☕", "What a fine day ☀️ ", "☕", "The ☕ is ready.", "It was cut off \ufffd", ""]
    assert ends_with_emoji([], replies) == [True, True, False, False, False, False]
