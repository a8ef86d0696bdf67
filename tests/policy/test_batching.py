import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp.errors import UserError
from rlhfcomp.policy.batching import map_in_batches, plan_batches


@given(st.lists(st.integers(1, 50), max_size=60), st.integers(1, 300), st.integers(1, 4))
def test_a_plan_holds_each_item_once_within_the_token_limit(lengths, max_tokens, processes):
    batches = plan_batches(lengths, max_tokens, processes)
    assert sorted(index for batch in batches for index in batch) == list(range(len(lengths)))
    assert all(len(batch) == 1 or len(batch) * max(lengths[i] for i in batch) <= max_tokens for batch in batches)


def test_work_that_fits_one_batch_is_still_split_between_processes():
    assert [len(batch) for batch in plan_batches([10] * 20, 1000, processes=2)] == [10, 10]


def needing_room_for(limit):
    def work(batch):
        if sum(batch) > limit:
            raise torch.OutOfMemoryError
        return [-item for item in batch]

    return work


def test_batches_shrink_when_memory_runs_out():
    items = [3, 9, 1, 7, 5, 2]
    assert map_in_batches(needing_room_for(10), items, int, 1000, torch.device("cpu")) == [-item for item in items]


def test_one_sequence_that_does_not_fit_is_explained():
    with pytest.raises(UserError, match="9 tokens does not fit in memory"):
        map_in_batches(needing_room_for(8), [3, 9], int, 1000, torch.device("cpu"))
