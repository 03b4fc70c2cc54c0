import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mortorch._utils.csv_files import to_csv

TEXT = st.text(st.sampled_from('ab ü,"\n;'), max_size=6).map(lambda text: f"x{text}")
ROWS = st.tuples(TEXT, st.integers(-(2**62), 2**62), st.floats(), st.floats(width=32), st.booleans())


def read_float(text):
    return float(text or "nan")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(ROWS, min_size=1, max_size=8))
def test_every_value_reads_back_as_it_was(rows):
    table = pd.DataFrame(rows, columns=["name, long", "count", "double", "single", "flag"]).astype({"single": "f4"})
    read = pd.read_csv(io.StringIO(to_csv(table)), converters={"double": read_float, "single": read_float})
    pd.testing.assert_frame_equal(read.astype({"single": "f4"}), table, check_exact=True)


def test_odd_columns_are_written_as_pandas_writes_them():
    table = pd.DataFrame(
        {
            "mixed": [1, True, None, "text"],
            "lists": [[1, 2], [], (3,), None],
            "names": ["a", None, "b", "a"],
            "kinds": pd.Categorical(["low", "high", None, "low"]),
            "optional": pd.array([1, None, 3, 4], dtype="Int64"),
            "rates": [0.5, np.nan, np.inf, 2.0],
            2020: [0.25, 1.0, np.nan, -3.5],
        }
    )
    for part in (table, table.iloc[:0], table[["names"]], table.iloc[::2]):
        assert to_csv(part) == part.to_csv(index=False, lineterminator="\n")


def test_a_formula_stays_text():
    assert to_csv(pd.DataFrame({"=name": ["=1+1", "@x"], "value": [-1, 2]})) == "'=name,value\n'=1+1,-1\n'@x,2\n"
