"""The public functions of `mortorch.data` refuse wrong arguments by name, and take what is merely unusual."""

import numpy as np
import pandas as pd
import pytest

from mortorch import Covariates
from mortorch.data import MortalityData, cell_weights, describe, extend, read, read_weekly, simulate
from mortorch.errors import MortorchError

REGIONS = pd.DataFrame({"country": [11, 12], "age": 70, "year": 2018, "rate": [0.02, 0.03]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: read(None), "the source must be a path or a DataFrame"),
        (lambda data: read(REGIONS, countries=False), "data.countries must be a name or a list of names"),
        (lambda data: read(REGIONS, ages="60:90"), "data.ages must be two whole numbers"),
        (lambda data: read(REGIONS, quantity="lives"), "data.quantity must be one of deaths"),
        (lambda data: read(REGIONS, encoding=1252), "data.encoding must be a string"),
        (lambda data: read(REGIONS, unit={"lives": 1000}), "data.unit must be such as"),
        (lambda data: read(REGIONS, sex_codes={1: "m"}), "data.sex_codes must be a mapping"),
        (lambda data: read_weekly("stmf.csv", missing_ok="no"), "missing_ok must be true or false"),
        (lambda data: simulate(years=(2000, 1990)), "years 2000-1990 is empty"),
        (lambda data: describe(REGIONS), "data must be a MortalityData"),
        (lambda data: extend(data, "stmf.csv"), "weekly must be a WeeklyDeaths"),
        (lambda data: cell_weights(data, 2020), "exclude_years must be a list of years"),
        (lambda data: cell_weights(data, clip_cohorts=-1), "clip_cohorts must be a whole number of at least 0"),
        (lambda data: data.select(countries=3), "countries must be a name or a list of names"),
        (lambda data: data.pool(["A"]), "groups must be a mapping"),
        (lambda data: data.group_ages(60), "first_ages must be a list of ages"),
        (lambda data: data.group_years(2.5), "width must be a whole number"),
        (lambda data: MortalityData(data.grid, [], data.exposure, data.recorded), "deaths must be a Tensor"),
        (lambda data: MortalityData.from_arrays([], [], ["A"], [], [2000]), "one population, one age"),
        (lambda data: Covariates(3), "covariates must be a DataFrame or the path of a file"),
    ],
)
def test_a_wrong_argument_is_named(small, call, message):
    with pytest.raises(MortorchError, match=message):
        call(small)


def test_unusual_arguments_are_taken(example):
    assert read(REGIONS, countries=12).populations == ("12",)
    assert read(REGIONS, countries=np.array([12, 11])).populations == ("12", "11")
    first = example.populations[0]
    assert example.select(name for name in [first]).populations == example.select({first: 1}).populations == (first,)
    assert example.group_ages([0.0, 50.0]).grid.age_labels == ("0-49", "50-100")
    data = MortalityData.from_arrays([[[1]]], [[[50]]], pd.Index(["A"]), np.array([70.0]), ["2018"])
    assert (data.select(sexes=[None]).ages, data.years) == ((70,), (2018,))
    assert Covariates({"country": "A", "year": [2018], "x": [2]}).values(["A"], range(2018, 2019)).item() == 2
