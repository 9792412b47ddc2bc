import threading

import pytest

from dpfm_core.geometry.cores import for_both, in_blocks, together, using_cores


def test_two_jobs_run_at_once_only_where_a_core_is_idle():
    here = threading.get_ident()
    assert together(threading.get_ident, threading.get_ident) == (here, here)
    meeting = threading.Barrier(2, timeout=30)

    def nested():
        meeting.wait()
        threads = set(together(threading.get_ident, threading.get_ident))
        meeting.wait()
        return threads

    with using_cores(2):
        for _ in range(2):  # the core is given back
            first, second = together(nested, nested)
            assert first == {here}
            assert len(second - first) == len(second) == 1


@pytest.mark.parametrize("cores", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 7, 23])
def test_blocks_cover_the_rows_in_order(cores, count):
    rows = list(range(count))
    with using_cores(cores):
        blocks = in_blocks(rows.__getitem__, count, 3)
    assert blocks == [rows[first : first + 3] for first in range(0, count or 1, 3)]


def test_the_first_error_is_the_one_raised():
    def fail(name):
        raise ValueError(name)

    with using_cores(2), pytest.raises(ValueError, match="source"):
        for_both(fail, ("source", "target"))
