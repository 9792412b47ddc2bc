import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpfm_core import DpfmError
from dpfm_core.formats.parsing.rows import is_number, keyword_rows, number_rows


def test_numbers_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000)).tolist()
    words = [form % value for value in values for form in ("%r", "%.6f", "%.15e", "%+.9G", "%d")]
    words += ["9007199254740993", "18446744073709551617", "1e999", "1e-999", "-Inf", "nan", "5."]
    for gap, widths in (" ", [len(words)]), ("\n", [1] * len(words)):
        rows = number_rows(gap.join(words).encode(), "file")
        np.testing.assert_array_equal(rows.values, list(map(float, words)))
        assert rows.widths.tolist() == widths


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("0123456789.eE+-_,xnaif\0", min_size=1, max_size=6))
def test_a_word_is_read_or_refused_as_python_would(word):
    text = f"1 2\n\n3 {word}".encode()
    if is_number(word.encode()):
        np.testing.assert_array_equal(number_rows(text, "file").values, [1, 2, 3, float(word)])
    else:
        with pytest.raises(DpfmError, match=r"file: line 3: .* is not a number"):
            number_rows(text, "file")


@pytest.mark.parametrize(("part", "values"), [(0, [1, 2, 3, 4, -5]), (1, [0, 7, 0, 0, 8])])
def test_keywords_choose_lines_and_parts_choose_numbers(part, values):
    rows = keyword_rows(b"fx 9\n  F 1 2/7\t3//6\n\nf\ng f 9\nf 4/ -5/8/6", b"f", "file", part)
    assert rows.values.tolist() == values
    assert (rows.widths.tolist(), rows.lines.tolist()) == ([3, 0, 2], [2, 4, 6])
