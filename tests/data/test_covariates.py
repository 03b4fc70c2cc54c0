"""Tables of covariates."""

import pandas as pd
import pytest

from mortorch import Covariates, MortorchError
from mortorch.training.storage import checkpoint

BOTH = ["NA_female", "NA_male"]


def test_rows_hold_for_a_population_a_country_or_everyone():
    years = {"year": [2000, 2000], "x": [1.5, -2]}
    for labels in ({"population": BOTH}, {"country": ["NA", "NA"], "sex": ["female", "male"]}):
        assert Covariates(pd.DataFrame(labels | years)).values(BOTH, [2000]).flatten().tolist() == [1.5, -2]
    by_country = Covariates(pd.DataFrame({"country": ["X", "NA"]} | years))
    assert by_country.values(BOTH, [2000]).flatten().tolist() == [-2, -2]
    everyone = Covariates(pd.DataFrame({"Year": [2001, 2000], "x": [7, 8]}).set_index("Year"))
    assert everyone.values(BOTH, [2000, 2001]).tolist() == [[[8, 7]], [[8, 7]]]


def test_a_scenario_replaces_and_adds_entries_and_outlives_its_file(tmp_path):
    file = tmp_path / "table.csv"
    file.write_text("country;year;x;y\nNA;2000;1;10\nNA;2001;2;20\n")
    scenario = Covariates(file).updated(pd.DataFrame({"population": ["NA_male"], "year": [2001], "y": [5]}))
    checkpoint.write(tmp_path / "stored", scenario.updated(pd.DataFrame({"year": [2002], "y": [30], "x": [3]})))
    file.unlink()
    values = checkpoint.read(tmp_path / "stored").values(BOTH, [2000, 2001, 2002])
    assert values.tolist() == [[[1, 2, 3], [10, 20, 30]], [[1, 2, 3], [10, 5, 30]]]
    with pytest.raises(MortorchError, match="has z, but the covariates are x, y"):
        scenario.updated(pd.DataFrame({"year": [2002], "z": [1]}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("population,year,x\nA,2000,1\nA,2000,2", "two rows of x for A in 2000"),
        ("population,year,x\nA,2000,inf", "row 2: 'inf' in column x is no finite number"),
        ("population,year,x,y\nA,2000,1,", "row 2: an empty cell in column y"),
        ("population,year,x\nA,2000.5,1", "year '2000.5' for A"),
        ("population,year,x\n,2000,1", "row 2: the population is empty"),
        ("population,year,x\nA,2001,1", "no x for A in 2000"),
        ("population,x\nA,1", "needs a column year"),
        ("year,x,x\n2000,1,2", "a name of its own"),
        ("", "is empty"),
    ],
)
def test_bad_tables_are_named(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(MortorchError, match=message) as error:
        Covariates(tmp_path / "bad.csv").values(["A"], [2000])
    assert "bad.csv" in str(error.value)
