"""Properties of the text reader that hold for any numbers, and for any text."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fiscids_sysid import InputError, read_table
from fiscids_sysid.data import load_table, read_record


def test_a_long_file_keeps_every_digit_and_its_line_numbers(tmp_path):
    values = np.random.default_rng(1).normal(size=(40_000, 3)) * [1, 1e-5, 1e9]
    values[20_000, 1] = np.nan
    lines = pd.DataFrame(values, columns=["a", "b", "c"]).to_csv(index=False).splitlines()
    lines.insert(9_999, "")
    (tmp_path / "long.csv").write_text("\n".join(lines))
    table = load_table(tmp_path / "long.csv")
    assert_array_equal(table.frame, values)
    assert list(table.lines[[0, 9_997, 9_998, -1]]) == [2, 9_999, 10_001, 40_002]


@given(
    rows=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_floats_come_back_exactly(tmp_path, rows, style, end):
    delimiter, mark = style
    rows = [(0.5, 0.25), *rows]
    lines = [delimiter.join(repr(value).replace(".", mark) for value in row) for row in rows]
    (tmp_path / "any.txt").write_bytes(end.join([f"u{delimiter}y", *lines]).encode())
    assert_array_equal(read_table(tmp_path / "any.txt"), rows)


@given(st.lists(st.sampled_from([*'019.,;\t "\n\n#-e:/', "1.5", "u", "NaN", "2024-01-02", "\n1,2"]), max_size=40))
def test_any_text_gives_a_record_or_an_input_error(tmp_path, pieces):
    (tmp_path / "any.txt").write_text("".join(pieces))
    try:
        record = read_record(tmp_path / "any.txt", None, 1)
    except InputError as error:
        assert "any.txt" in str(error)
    else:
        assert np.isfinite(record.y).any()
