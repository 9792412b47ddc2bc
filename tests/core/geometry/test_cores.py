import gc
import threading
import weakref

import numpy as np
import pytest

from dpfm_core.geometry.cores import by_rows, for_both, in_blocks, together, using_cores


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


@pytest.mark.parametrize("count", [0, 5, 100_001])
def test_rows_made_in_blocks_are_those_made_at_once(count):
    values = np.arange(3.0 * count).reshape(-1, 3)
    with using_cores(2):
        doubled, odd = by_rows(lambda rows: (2 * values[rows], values[rows, 0] % 2 == 1), count)
    np.testing.assert_array_equal(doubled, 2 * values, strict=True)
    np.testing.assert_array_equal(odd, np.arange(count) % 2 == 1, strict=True)


def test_blocks_let_go_of_their_work_without_the_collector():
    values = np.zeros(10)
    watched = weakref.ref(values)
    gc.disable()
    try:
        in_blocks(values.__getitem__, 10, 3)
        del values
        assert watched() is None
    finally:
        gc.enable()
