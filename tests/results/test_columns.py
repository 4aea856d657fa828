"""A flat table is filled where a branch has no column, or a narrower one."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bifkit._results.columns import Columns


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(0, 3), st.booleans()), max_size=5))
def test_parts_of_any_width_keep_their_rows(parts):
    count, first = sum(rows for rows, _, _ in parts), 0
    columns = Columns(count)
    expected = np.full((count, max([1, *(width for _, width, _ in parts)])), np.nan, complex)
    for rows, width, turning in parts:
        values = (first + np.arange(rows * width).reshape(rows, width)) * (1j if turning else 1.0)
        if width:
            columns.put("roots", first, values)
        expected[first : first + rows, :width], values[:] = values, -1
        first += rows
    np.testing.assert_array_equal(columns.take("roots", 1, dtype=complex), expected)
