"""Open ages, columns that are no population and totals are recognised by their numbers, and near misses are not."""

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial
from mortorch.data.readers.config_group import settings_under
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:.*its death rate is far too high")


def counts(seed=0, size=20_000, level=1.0, ages=range(50, 111), years=range(2010, 2014), **labels):
    """A stationary population under Gompertz's law, with Poisson deaths."""
    age, year = (axis.ravel() for axis in np.meshgrid(ages, years))
    rate = level * 2.5e-5 * np.exp(0.097 * age)
    random = np.random.default_rng(seed)
    exposure = (size * np.exp(-rate / 0.097) * random.uniform(0.97, 1.03, len(age))).round(2) + 1
    deaths = random.poisson(rate * exposure)
    return pd.DataFrame({**labels, "year": year, "age": age, "deaths": deaths, "exposure": exposure})


def ending_at(last, width=1, is_open=True, **settings):
    table = counts(**settings)
    table["age"] -= table["age"] % width
    table = table.assign(age=table["age"].clip(upper=last)) if is_open else table[table["age"] <= last]
    return table.groupby(["year", "age"], as_index=False).sum()


def as_rates(table):
    return table.assign(mx=table["deaths"] / table["exposure"]).drop(columns=["deaths", "exposure"])


def summed(tables, **labels):
    whole = pd.concat(tables).groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    return whole.assign(**labels)


@pytest.mark.parametrize(("last", "width"), [(65, 1), (85, 1), (95, 1), (80, 5), (85, 5), (80, 10)])
@pytest.mark.parametrize("is_open", [True, False])
def test_counts_tell_whether_the_last_age_is_open(last, width, is_open):
    data = mortorch.read(ending_at(last, width, is_open))
    assert data.grid.last_age == (None if is_open else last + width - 1)
    assert any("data.open_age=false" in note for note in data.reading.notes) == is_open


@pytest.mark.parametrize(("last", "width"), [(80, 1), (75, 5)])
@pytest.mark.parametrize("is_open", [True, False])
def test_rates_alone_can_tell_it(last, width, is_open):
    assert (mortorch.read(as_rates(ending_at(last, width, is_open))).grid.last_age is None) == is_open


def test_many_who_join_at_the_last_age_make_no_open_group():
    table = ending_at(65, is_open=False, size=500_000)
    table.loc[table["age"] == 65, ["deaths", "exposure"]] *= 3
    with pytest.warns(MortorchWarning, match="65, is not read as open.*data.open_age"):
        assert mortorch.read(table).grid.last_age == 65


def test_an_exposure_far_too_large_is_open_beside_deaths_that_reach_further(tmp_path):
    counts().astype({"age": object}).replace({"age": {110: "110+"}}).drop(columns="exposure").to_csv(
        tmp_path / "deaths.csv", index=False
    )
    ending_at(85).drop(columns="deaths").to_csv(tmp_path / "exposures.csv", index=False)
    data = mortorch.read(tmp_path)
    assert (data.grid.age_labels[-1], data.deaths.sum()) == ("85+", counts()["deaths"].sum())


def test_heaped_ages_few_deaths_and_a_chosen_last_age_are_not_open():
    heaped = ending_at(90, is_open=False)
    heaped.loc[heaped["age"] % 10 == 0, ["deaths", "exposure"]] *= 3
    assert mortorch.read(heaped).grid.last_age == 90
    for seed in range(20):
        assert mortorch.read(counts(seed, 60, ages=range(70, 76), years=[2010])).grid.last_age == 75
    jump = ending_at(90, is_open=False)
    jump.loc[jump["age"] == 77, ["deaths", "exposure"]] *= 4
    assert mortorch.read(jump, ages=(60, 77)).grid.last_age == 77
    assert mortorch.read(ending_at(85), ages=(60, 85)).grid.last_age is None


@pytest.mark.parametrize(("column", "certain"), [("qx", 1.0), ("qx (per 1000)", 1000)])
def test_a_last_probability_of_one_is_open(column, certain):
    table = pd.DataFrame({"year": 2001, "age": [88, 89, 90], "mx": [0.16, 0.18, 0.2], column: [0.148, 0.165, 1]})
    table[column] *= certain
    labelled = mortorch.read(table.assign(age=["88", "89", "90+"]))
    pd.testing.assert_frame_equal(actuarial.life_table(mortorch.read(table)), actuarial.life_table(labelled))
    assert mortorch.read(table, open_age=False).grid.last_age == 90
    assert mortorch.read(table, ages=(88, 89)).grid.last_age == 89
    assert mortorch.read(table.replace({column: {certain: 0.99 * certain}})).grid.last_age == 90


def test_the_setting_overrules_labels_and_numbers():
    closed, grouped = ending_at(85, is_open=False), ending_at(85, 5)
    assert mortorch.read(closed, open_age=85).grid.age_labels[-1] == "85+"
    assert mortorch.read(closed, open_age=True).grid.age_labels[-1] == "85+"
    assert mortorch.read(closed, ages=(60, 70), open_age=85).grid.age_labels[-1] == "70"
    assert mortorch.read(grouped, open_age=False).grid.age_labels[-1] == "85-89"
    grouped["age"] = [f"{age}-{age + 4}" if age < 85 else "85+" for age in grouped["age"]]
    assert mortorch.read(grouped, open_age=False).grid.age_labels[-1] == "85-89"
    with settings_under("adjust"), pytest.raises(MortorchError, match=r"adjust\.open_age=80, but .* begins at 85"):
        mortorch.read(closed, open_age=80)
    with pytest.raises(MortorchError, match=r"data\.open_age must be"):
        mortorch.read(closed, open_age="high")


@pytest.mark.parametrize("years", [[2010], [2010, 2011], range(2010, 2016)])
@pytest.mark.parametrize("decimals", [0, 3])
def test_a_statistic_is_no_population(years, decimals):
    groups = [(sex, band) for sex in ("female", "male") for band in (1, 2, 3)]
    table = pd.concat(
        counts(seed, ages=range(60, 70), years=years, sex=sex, band=band) for seed, (sex, band) in enumerate(groups)
    )
    table.insert(0, "summe", table.groupby(["sex", "band", "year"])["exposure"].transform("mean").round(decimals))
    assert mortorch.read(table).grid.countries == ("1", "1", "2", "2", "3", "3")


def test_a_yearly_statistic_does_not_excuse_duplicates():
    table = pd.concat(counts(seed, ages=range(60, 70), band=seed) for seed in (1, 2))
    table["band"] = table.groupby(["band", "year"])["exposure"].transform("sum")
    with pytest.raises(MortorchError, match="is also given in"):
        mortorch.read(table)


def regions(count):
    return [counts(seed, 5000 + 900 * seed, ages=range(60, 90), region=f"R{seed}") for seed in range(count)]


@pytest.mark.parametrize("rounded", [False, True])
def test_sums_of_regions_are_left_out_unless_named(rounded):
    parts = regions(6)
    totals = [summed(parts[:2], region="Nord"), summed(parts[2:5], region="Sud"), summed(parts, region="Pays")]
    table = pd.concat([*parts, *totals])
    if rounded:
        table = table.assign(deaths=(table["deaths"] * 1.013).round(), exposure=table["exposure"].round())
    with pytest.warns(MortorchWarning, match=r"Nord \(of R0, R1\).*Pays.*Sud.*data\.countries"):
        assert mortorch.read(table).populations == tuple(f"R{seed}" for seed in range(6))
    assert mortorch.read(table, ["Nord", "R0", "R1"]).populations == ("Nord", "R0", "R1")


def test_the_total_of_many_regions_is_found():
    parts = [counts(seed, ages=range(60, 64), years=[2010, 2011], region=f"R{seed}") for seed in range(40)]
    with pytest.warns(MortorchWarning, match="Reich .* is a total"):
        assert len(mortorch.read(pd.concat([*parts, summed(parts, region="Reich")])).populations) == 40


def test_near_sums_and_tiny_tables_keep_their_populations():
    parts = regions(2)
    near = summed(parts, region="Z")
    for table in (near.assign(deaths=near["deaths"] + 9), near.assign(exposure=near["exposure"] * 1.02)):
        assert len(mortorch.read(pd.concat([*parts, table])).populations) == 3
    assert len(mortorch.read(pd.concat([*parts, near]).query("age < 62 and year == 2010")).populations) == 3
    copies = [parts[0].assign(region=f"x{times}", deaths=parts[0]["deaths"] * times) for times in (1, 2, 3)]
    assert len(mortorch.read(pd.concat(copies)).populations) == 3


def causes(country):
    exposure = counts(len(country), ages=range(60, 70))["exposure"]
    parts = [
        counts(seed + len(country), level=0.3, ages=range(60, 70), country=country, cause=cause)
        for seed, cause in enumerate(["coeur", "tumeurs", "autres"])
    ]
    return pd.concat([*parts, summed(parts, country=country, cause="toutes")]).assign(exposure=exposure)


def test_a_sum_of_causes_is_no_cause():
    table = pd.concat([causes("FR"), causes("BEL")])
    for given, countries in ((table, None), (table, ["BEL", "FR"]), (as_rates(table), None)):
        with pytest.warns(MortorchWarning, match="BEL_toutes.*FR_toutes"):
            assert set(mortorch.read(given, countries).grid.cause_of.values()) == {"coeur", "tumeurs", "autres"}
    assert mortorch.read(table, ["FR_toutes"]).populations == ("FR_toutes",)


@pytest.mark.parametrize("countries", [["FR"], ["FR", "BEL"]])
def test_causes_take_their_exposures_from_a_file_without_causes(tmp_path, countries):
    table = pd.concat(map(causes, countries)).query("cause != 'toutes'")
    table = pd.concat([table.assign(sex="female"), table.assign(sex="male", exposure=table["exposure"] / 2)])
    if len(countries) == 1:
        table = table.drop(columns="country")
    table.drop(columns="exposure").to_csv(tmp_path / "deaths.csv", index=False)
    table.query("cause == 'coeur'").drop(columns=["deaths", "cause"]).to_csv(tmp_path / "exposures.csv", index=False)
    paired, whole = mortorch.read(tmp_path), mortorch.read(table)
    assert (paired.grid, paired.grid.causes) == (whole.grid, whole.grid.causes)
    close(paired.exposure, whole.exposure)
    close(paired.deaths, whole.deaths)
    if len(countries) > 1:
        close(mortorch.read(tmp_path, ["FR_coeur"]).exposure, whole.select(countries="FR_coeur").exposure)


@pytest.mark.parametrize("form", [as_rates, pd.DataFrame.copy], ids=["rates", "counts"])
def test_a_third_table_beside_women_and_men_is_their_total(tmp_path, form):
    women, men = (counts(seed, 90_000, level, range(70, 80)) for seed, level in enumerate((0.7, 1.3)))
    for name, table in {"Ostmark_female": women, "Ostmark_male": men, "Ostmark_zusammen": summed([women, men])}.items():
        form(table).to_csv(tmp_path / f"{name}.csv", index=False)
    data = mortorch.read(tmp_path)
    assert data.populations == ("Ostmark_female", "Ostmark_male")
    assert "so it is their total" in data.reading.notes[0]
    assert mortorch.read(tmp_path, sexes=["total"]).populations == ("Ostmark_total",)
    assert len(mortorch.read(tmp_path, ["Ostmark", "Ostmark_zusammen"]).populations) == 3
    form(counts(5, 90_000, 1.6, range(70, 80))).to_csv(tmp_path / "Ostmark_zusammen.csv", index=False)
    form(counts(6, 90_000, 1.0, range(70, 80))).to_csv(tmp_path / "Westmark.csv", index=False)
    assert len(mortorch.read(tmp_path).populations) == 4


@pytest.mark.parametrize("form", [as_rates, pd.DataFrame.copy], ids=["rates", "counts"])
@pytest.mark.parametrize("column", ["sex", "basis"])
def test_a_third_label_beside_women_and_men_is_their_total(form, column):
    women, men = (counts(seed, 90_000, level, range(70, 80)) for seed, level in enumerate((0.7, 1.3)))

    def table(third):
        parts = {"female": women, "male": men, "ensemble": third}
        return form(pd.concat([part.assign(**{column: label}) for label, part in parts.items()]))

    assert mortorch.read(table(summed([women, men]))).grid.sexes == ("female", "male")
    assert mortorch.read(table(summed([women, men])), sexes="total").grid.sexes == ("total",)
    other = table(counts(5, 90_000, 1.6, range(70, 80)))
    if column == "sex":
        with pytest.raises(MortorchError, match="'ensemble' is not female, male or total"):
            mortorch.read(other)
    else:
        assert len(mortorch.read(other).populations) == 3


@pytest.mark.parametrize(
    ("name", "shape", "last"),
    [
        ("causes_of_death", (30, 19, 56), "85+"),
        ("england_deprivation_deciles", (20, 75, 16), "74"),
        ("nations_to_2024", (30, 111, 75), "110+"),
        ("puerto_rico", (2, 18, 38), "85+"),
        ("swedish_counties", (42, 101, 47), "100+"),
    ],
)
def test_the_real_panels_read_without_a_setting_or_a_note(real_data, name, shape, last):
    data = mortorch.read(real_data / "panels" / f"{name}.csv.gz")
    assert (data.grid.shape, data.grid.age_labels[-1], data.reading.notes) == (shape, last, ())
