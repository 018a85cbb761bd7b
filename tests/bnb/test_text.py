import pytest

from beamtree.bnb.io.text import row_text, spreadsheet_cell
from beamtree.bnb.rows import Row


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (Row({0: 1, 3: 2}, x={6: -0.5}, upper=1), "y1 + 2 y4 - 0.5 x7 <= 1"),
        (Row({0: -1}, lower=-1), "- y1 >= -1"),
        (Row({0: 1}, lower=1, upper=1), "y1 = 1"),
        (Row({}, lower=0, upper=1), "0 <= 0 <= 1"),
        (Row(dict.fromkeys(range(9), 1), upper=2), "y1 + y2 + y3 + ... (9 terms) <= 2"),
    ],
)
def test_rows_read_as_algebra(row, text):
    assert row_text(row, most_terms=3) == text


@pytest.mark.parametrize(
    ("value", "cell"),
    [("=A1", "'=A1"), (" @a", "' @a"), ("\t=1", "\\t=1"), ("a-b", "a-b"), (-1, -1), (None, None)],
)
def test_only_text_that_could_run_is_changed_for_a_spreadsheet(value, cell):
    assert spreadsheet_cell(value) == cell
