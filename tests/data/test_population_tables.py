"""Graphs and features of populations."""

import pandas as pd
import pytest

from mortorch import Features, Graph, MortorchError

NAMES = ["NA_female", "NA_male", "B_male"]


def test_an_edge_table_links_both_ways_unless_it_is_directed():
    edges = {"source": ["NA_male", "NA"], "target": ["B", "B"], "weight": [5, 2]}
    assert Graph(edges).links(NAMES) == [{2: 2}, {2: 5}, {0: 2, 1: 5}]
    assert Graph(edges, directed=True).links(NAMES) == [{}, {}, {0: 2, 1: 5}]


def test_the_row_of_a_matrix_holds_what_it_reads(tmp_path):
    matrix = pd.DataFrame([[0, 3], [0, 0]], index=["B", "NA"], columns=["B", "NA"])
    matrix.to_csv(tmp_path / "matrix.csv")
    for graph in (Graph(matrix), Graph(tmp_path / "matrix.csv"), Graph(matrix).with_arguments()):
        assert graph.links(NAMES) == [{}, {}, {0: 3, 1: 3}]


def test_features_hold_for_a_country_or_a_population():
    by_country = Features({"country": ["B", "NA"], "size": [1, 2]})
    by_sex = Features({"country": ["NA", "B", "NA"], "sex": ["male", "male", "female"], "size": [1, 2, 3]})
    assert by_country.with_arguments().values(NAMES).tolist() == [[2], [2], [1]]
    assert by_sex.values(NAMES).tolist() == [[3], [1], [2]]
    with pytest.raises(MortorchError, match="has no row for C_male"):
        by_country.values(["C_male"])


@pytest.mark.parametrize(
    ("kind", "table", "message"),
    [
        (Graph, {"from": ["A"], "to": ["B"]}, "needs the columns source and target"),
        (Graph, {"source": ["A"], "target": ["B"], "km": [1]}, "has km"),
        (Graph, {"source": ["A", "A"], "target": ["B", "B"]}, "links A to B twice"),
        (Graph, {"source": ["A"], "target": [None]}, "the graph, row 0: the target is empty"),
        (Graph, {"source": ["A"], "target": ["B"], "weight": ["far"]}, "'far' in column weight is not a number"),
        (Graph, {"source": [], "target": []}, "has no rows"),
        (Graph, {"source": ["A"], "target": ["B"], "weight": [0]}, "has no links"),
        (Graph, "missing.csv", "missing.csv does not exist"),
        (Features, {"size": [1]}, "needs a column population or country"),
        (Features, {"country": ["A"], "year": [2000], "size": [1]}, "give it as covariates"),
        (Features, {"country": ["A", "A"], "size": [1, 2]}, "two rows for A"),
        (Features, {"country": ["A"], "size": [float("nan")]}, "row 0: an empty cell in column size"),
    ],
)
def test_a_bad_table_is_refused(kind, table, message):
    with pytest.raises(MortorchError, match=message):
        kind(table)
