"""What a table means: settings and headings decide, and titles and names fill the gaps."""

import math
import warnings

import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from tests.helpers import close

Q = 0.08
M = -math.log(1 - Q)


def read(tmp_path, header, values, name="table.csv", title="", **settings):
    """One cell, at age 85. Returns the data and the warnings."""
    (tmp_path / name).write_text(f"{title}\nyear,age,{header}\n2001,85,{values}\n", encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught:
        return mortorch.read(tmp_path / name, **settings), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("header", "values", "title", "rate"),
    [
        ("Death rate (per 1000)", "80", "", 0.08),
        ('"DEATHS PER 100,000 POPULATION"', "8000", "", 0.08),
        ("mx [\u2030]", "80", "", 0.08),
        ("rate_pct", "8", "", 0.08),
        ("m(x) x 10^5", "8000", "", 0.08),
        ("rate", "80", "Mortality per 1 000", 0.08),
        ("q(x)", Q, "", M),
        ("Mortality rate (qx)", Q, "", M),
        ("Probability of dying (%)", "8", "", M),
        ("value", Q, "Probabilities of death", M),
        ("mx,qx,lx,dx,ex", "0.08,0.5,900,70,6.1", "", 0.08),
        ("deaths,Exposure (initial)", "80,1040", "", 0.08),
        ("deaths,Exposure ('000s)", "80,1", "", 0.08),
        ("deaths,exposure", "80,1", "Exposure in thousands", 0.08),
        ("Dx,Ex", "80,1000", "", 0.08),
        ("Deaths,Mid-year population", "80,1000", "", 0.08),
        ("indicator,unit,value", "Death rate,per 1000,80", "", 0.08),
    ],
)
def test_qualifiers_and_units_count(tmp_path, header, values, title, rate):
    data, warned = read(tmp_path, header, values, title=title)
    close(data.rates, rate)
    assert not warned


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("Deaths (smoothed),exposure", "80,1000", "'smoothed' in the column"),
        ("Death rate (standardised)", "0.08", "'standardised' in the column"),
        ("deaths,Exposure (months)", "80,1000", "'months' in the column"),
        ("deaths,deaths,exposure", "80,70,1000", "could each be deaths"),
        ("sex,rate", "2,0.08", r"data\.sex_codes"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, header, values, message):
    with pytest.raises(MortorchError, match=message):
        read(tmp_path, header, values)


def test_precedence(tmp_path):
    given = {"name": "mx_male_per_100000.csv", "title": "Probabilities of death per 1000 for females"}
    data, warned = read(tmp_path, "value", "80", **given)
    assert data.populations == ("population_female",)
    close(data.rates, M)
    assert all(setting in warned for setting in ("data.quantity", "data.sex"))
    data, _ = read(tmp_path, "sex,mx (%)", "total,8", **given)
    assert (data.grid.sexes, data.rates.item()) == (("total",), 0.08)
    data, _ = read(tmp_path, "qx (%)", "80", **given, columns={"rate": "qx (%)"}, unit="per_1000", sex="male")
    assert (data.grid.sexes, data.rates.item()) == (("male",), 0.08)
    recorded = data.reading.to_frame().set_index("column").loc["qx (%)"]
    assert (recorded["role"], recorded["unit"]) == ("rate", "per 1000")


@pytest.mark.parametrize(("letter", "sex"), [("M", "male"), ("f", "female")])
def test_a_letter_in_a_name_is_a_weak_sex_and_no_quantity(tmp_path, letter, sex):
    (tmp_path / f"qx_{letter}.csv").write_text(f"age,2001,2002\n85,{Q},{Q}\n")
    with pytest.warns(MortorchWarning, match="single letter"):
        data = mortorch.read(tmp_path)
    assert data.grid.sexes == (sex,)
    close(data.rates, M)


def test_codes_for_sex_and_a_name_that_never_overrules_columns(tmp_path):
    rows = "1,90,1000\n2001,85,2,70,1000"
    data, _ = read(tmp_path, "sex,deaths,exposure", rows, "F.csv", sex_codes={1: "male", 2: "female"})
    assert dict(zip(data.grid.sexes, data.deaths.flatten().tolist(), strict=True)) == {"male": 90, "female": 70}
    assert read(tmp_path, "sex,deaths,exposure", rows, "F.csv", columns={"population": ["sex"]})[0].populations == (
        "1",
        "2",
    )
    wide, _ = read(tmp_path, "Deaths M,deaths_f,Exposure (male),ExposureFemale", "90,70,1000,1000", "F.csv")
    close(wide.select(sexes=["female", "male"]).rates.flatten(), [0.07, 0.09])


def test_life_expectancy_is_no_exposure(tmp_path):
    data, warned = read(tmp_path, "mx,ex", "0.08,6.3")
    assert not data.has_exposure
    assert "looks like life expectancy" in warned


def test_population_counts_of_an_unknown_day_are_a_guess(tmp_path):
    data, warned = read(tmp_path, "deaths,population", "80,1000")
    close(data.rates, 0.08)
    assert "population_start" in warned


def test_a_column_called_population_is_a_label_only_if_it_tells_rows_apart(tmp_path):
    rows = "1,80,1000\n2001,85,2,70,1000"
    assert read(tmp_path, "population,deaths,exposure", rows)[0].populations == ("1", "2")
    data, _ = read(tmp_path, "population,deaths,exposure", "1010,80,1000\n2001,86,910,85,900")
    assert (data.populations, data.exposure.sum()) == (("table",), 1900)


def test_a_rate_without_exposure_is_missing():
    frame = pd.DataFrame({"year": 2001, "age": [84, 85, 86], "rate": [0.07, math.inf, 0.09], "exposure": [9.0, 0, 9]})
    assert mortorch.read(frame).mask.flatten().tolist() == [True, False, True]
    with pytest.raises(MortorchError, match="row 1: inf in column rate"):
        mortorch.read(frame.assign(exposure=9))


def test_unwanted_rows_cannot_fail_a_file(tmp_path):
    good = "A,male,2001,85,80,1000\nA,male,2001,86,90,1000\n"
    bad = "B,male,2001,old,1,1\nA,male,1950,85,-1,1,9\nA,male,2001,99,many,0\nA,7,1950,86,1,1\nA,female,2001,85,?,1\n"
    (tmp_path / "t.csv").write_text(f"country,sex,year,age,deaths,exposure\n{bad}{good}")
    assert mortorch.read(tmp_path, "A", "male", (85, 86), (2000, 2005)).deaths.sum() == 170
    with pytest.raises(MortorchError, match="row 4: 'many'"):
        mortorch.read(tmp_path, "A", "male", years=(2000, 2005))
