import time
from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlhfcomp.judges.http.faults import seconds_to_wait


def test_retry_after_in_seconds_or_as_a_date(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert seconds_to_wait(1, "7") == 7
    assert seconds_to_wait(1, formatdate(1e9 + 20, usegmt=True)) == 20
    assert seconds_to_wait(1, "86400") == seconds_to_wait(1, "Fri, 31 Dec 9999 23:59:59 GMT") == 60


@pytest.mark.parametrize("garbage", [None, "", "soon", "nan", "inf", "-5", "Mon, 01 Jan 1990 00:00:00 GMT"])
def test_without_a_usable_header_waits_double(garbage):
    assert 0.375 <= seconds_to_wait(1, garbage) <= 0.5
    assert 1.5 <= seconds_to_wait(3, garbage) <= 2


@given(st.integers(min_value=1), st.text() | st.floats().map(str))
def test_every_wait_is_bounded(failures, header):
    assert 0 < seconds_to_wait(failures, header) <= 60
