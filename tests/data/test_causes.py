import warnings
from dataclasses import replace

import pandas as pd
import pytest

import mortorch
from mortorch import MortalityData, MortorchWarning
from mortorch.actuarial import Annuity, life_expectancy_table, value
from mortorch.data.simulated import simulate_causes
from mortorch.evaluation import cell_errors
from mortorch.evaluation.inference.design import Design
from mortorch.training.storage import checkpoint
from tests.helpers import close

# The rare cause is far below any mortality from all causes, and kills more women than men.
DEATHS = {("rare", "female"): 4.0, ("rare", "male"): 1.0, ("other", "female"): 900.0, ("other", "male"): 1500.0}


@pytest.fixture
def table():
    rows = [
        (country, cause, sex, age, year, deaths, exposure)
        for country, exposure in (("North_East", 1e5), ("West", 2e5))
        for (cause, sex), deaths in DEATHS.items()
        for age in range(60, 70)
        for year in range(2000, 2010)
    ]
    return pd.DataFrame(rows, columns=["country", "cause", "sex", "age", "year", "deaths", "exposure"])


def test_causes_are_read_without_a_setting_or_a_doubt(table):
    with warnings.catch_warnings(action="error"):
        data = mortorch.read(table)
    assert data.grid.sums()["North_East_male"] == ["North_East_other_male", "North_East_rare_male"]
    assert data.grid.cause_of["West_rare_female"] == "rare"
    assert mortorch.read(table, countries="West").grid.causes == data.select(countries="West").grid.causes
    assert len(data.select(countries="West").populations) == 4


def test_other_layouts_of_causes(table):
    women = table[(table["sex"] == "female") & (table["country"] == "West")]
    assert mortorch.read(women.drop(columns=["country", "sex"])).grid.sums() == {"all": ["other", "rare"]}
    renamed = mortorch.read(women.rename(columns={"cause": "icd"}), columns={"cause": "icd"})
    assert renamed.grid.sums() == {"West_female": ["West_other_female", "West_rare_female"]}
    cause_first = mortorch.read(women[["cause", *women.columns.drop("cause")]])
    assert cause_first.grid.sums() == {"West_female": ["other_West_female", "rare_West_female"]}
    assert not mortorch.read(women[women["cause"] == "other"].assign(cause="All causes")).grid.causes


def test_causes_last_through_selections_tables_and_checkpoints(table, tmp_path):
    data = mortorch.read(table).select(sexes="male").group_ages([60, 65])
    assert len(data.grid.causes) == 4
    checkpoint.write(tmp_path / "data.safetensors", data)
    for again in (MortalityData.from_frame(data.to_frame()), checkpoint.read(tmp_path / "data.safetensors")):
        assert again.grid.causes == data.grid.causes
    assert mortorch.describe(data).populations["cause"].tolist() == ["other", "rare"] * 2


def test_a_shared_exposure_is_counted_once(table):
    data = mortorch.read(table)
    whole = data.pool(data.grid.sums())
    close(whole.select("West_male").rates, 1501 / 2e5)
    assert not whole.grid.causes
    close(data.pool({"everybody": data.populations}).rates, 2 * 2405 / 6e5)
    apart = data.pool({cause: [f"North_East_{cause}_male", f"West_{cause}_male"] for cause in ("rare", "other")})
    assert apart.grid.cause_of == {"rare": "rare", "other": "other"}
    close(apart.pool({"men": ["rare", "other"]}).rates, 2 * 1501 / 3e5)


def test_a_pooled_index_does_not_depend_on_how_deaths_are_divided_into_causes(small):
    whole = small.select(sexes="male")
    rows, shares = [0, 0, 1], whole.deaths.new_tensor([0.25, 0.75, 1])[:, None, None]
    causes = (("A_x", "A", "x"), ("A_y", "A", "y"), ("B_x", "B", "x"))
    grid = replace(whole.grid, populations=("A_x", "A_y", "B_x"), causes=causes)
    divided = MortalityData(grid, whole.deaths[rows] * shares, whole.exposure[rows], whole.recorded[rows])
    model = mortorch.models.CommonFactor("svd", "exposure")
    of_whole, of_causes = (mortorch.fit(model, data).in_sample(data)[0][-1] for data in (whole, divided))
    close(of_causes, of_whole)


def test_exposures_that_disagree_are_named(table):
    table.loc[0, "exposure"] = 9e4
    with pytest.warns(MortorchWarning, match="North_East_rare_female, age 60, year 2000 has 90000, and another cause"):
        mortorch.read(table)


def test_a_cause_has_no_life_expectancy_and_its_country_is_one_cluster():
    data = simulate_causes().select(countries=["simulated_A", "simulated_B"], years=(1990, 2019))
    forecast = mortorch.fit("naive", data.select(years=(1990, 2014))).forecast(5)
    with pytest.warns(MortorchWarning, match="no life expectancy is given"):
        assert life_expectancy_table(forecast).empty
    with pytest.warns(MortorchWarning, match="as if nobody died of anything else"):
        value(Annuity(65, 3), forecast)
    assert Design.of(cell_errors(forecast, data, intervals=False)).countries == 2


def test_a_rising_cause_is_no_fall_of_life_expectancy(table):
    table["deaths"] *= 10 * 1.015 ** (table["year"] - 2000)
    data = mortorch.read(table[table["cause"] == "other"])
    unmarked = replace(data, grid=replace(data.grid, causes=()))
    with pytest.warns(MortorchWarning, match="life expectancy"):
        assert mortorch.fit("lc_svd", unmarked).forecast(20).checks
    assert not mortorch.fit("lc_svd", data).forecast(20).checks
