"""Titles and names only propose, and the numbers decide."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from tests.helpers import close

CHILDREN, YOUNG, ADULTS, OLDEST = range(5, 15), range(18, 31), range(55, 75), range(95, 105)


def table(ages=ADULTS, level=1.0):
    frame = pd.MultiIndex.from_product([[2016, 2017], ages], names=["year", "age"]).to_frame(index=False)
    exposure = 412_345.0 - 3001 * frame.age
    deaths = (level * (2e-4 + 3e-5 * np.exp(0.095 * frame.age)) * exposure).round()
    return frame.assign(deaths=deaths, exposure=exposure, rate=deaths / exposure)


def write(folder, frame, title="", name="table", **divisors):
    """The columns that are named, each divided by its number."""
    values = frame.drop(columns=["deaths", "exposure", "rate"]).assign(
        **{column: frame[column] / divisor for column, divisor in divisors.items()}
    )
    (folder / f"{name}.csv").write_text(f"{title}\n{values.to_csv(index=False, sep=';')}", encoding="utf-8")


def read(folder, **settings):
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught:
        return mortorch.read(folder, **settings), " ".join(str(warning.message) for warning in caught)


def holds(data, frame, *columns):
    for column in columns:
        close(getattr(data, "rates" if column == "rate" else column)[0].T.flatten(), frame[column].tolist())


@pytest.mark.parametrize("ages", [CHILDREN, YOUNG, ADULTS, OLDEST])
@pytest.mark.parametrize(
    ("title", "divisor"),
    [
        ("Commutation columns at 3.25 percent", 1),
        ("Barème au taux technique de 2 %", 1),
        ("Nurses per 1000 beds", 1),
        ("Death rates per 1000", 1e-3),
        ("Mortality of Southland per 100,000, with annuities at 4 percent", 1e-5),
        ("Death rates (%)", 1e-2),
    ],
)
def test_a_unit_of_rates_holds_only_if_they_need_it(tmp_path, ages, title, divisor):
    write(tmp_path, table(ages), title, rate=divisor)
    data, warned = read(tmp_path)
    holds(data, table(ages), "rate")
    assert not warned
    assert ("which the numbers bear out" in str(data.reading)) == (divisor != 1)


@pytest.mark.parametrize(
    ("title", "deaths", "exposure"),
    [
        ("Tens of thousands", 1, 1),
        ("Pensions in millions", 1, 1),
        ("Figures in thousands", 1, 1e3),
        ("Figures in thousands", 1e3, 1e3),
        ("Deaths and exposures of Southland (in thousands)", 1e3, 1e3),
        ("Deaths in thousands and exposure in millions", 1e3, 1e6),
        ("Deaths in thousands", 1e3, 1),
    ],
)
def test_counts_are_judged_together(tmp_path, title, deaths, exposure):
    write(tmp_path, table(), title, deaths=deaths, exposure=exposure)
    data, warned = read(tmp_path)
    holds(data, table(), "deaths", "exposure")
    assert not warned


@pytest.mark.parametrize(("title", "divisor"), [("Deaths in thousands", 1e3), ("Thousands of deaths at sea", 1)])
def test_the_other_count_may_be_in_another_file(tmp_path, title, divisor):
    write(tmp_path, table(), title, "deaths", deaths=divisor)
    write(tmp_path, table(), "", "exposures", exposure=1)
    holds(read(tmp_path)[0], table(), "deaths", "exposure")


def test_a_heading_wins_over_the_name(tmp_path):
    frame = table().assign(**{"Exposure (thousands)": table().exposure / 1000})
    write(tmp_path, frame, name="fund in millions", deaths=1)
    data, warned = read(tmp_path)
    holds(data, frame, "deaths", "exposure")
    assert not warned


def test_a_stated_unit_that_the_numbers_contradict_is_reported(tmp_path):
    write(tmp_path, table(), "Death rates per 1000", rate=1)
    data, warned = read(tmp_path)
    holds(data, table(), "rate")
    assert "do not bear that out" in warned


@pytest.mark.parametrize(
    ("frame", "title", "divisors", "settings"),
    [
        (
            table(),
            "Deaths and exposures in thousands",
            {"deaths": 1, "exposure": 1},
            {"unit": {"deaths": 1, "exposure": 1}},
        ),
        (table(CHILDREN), "The percentage who left us", {"rate": 1e-2}, {"unit": {"rate": 100}}),
        (table(level=0.005), "Hundreds of towns", {"deaths": 1, "exposure": 1}, {"unit": {"deaths": 1, "exposure": 1}}),
        (table(), "Initial exposure study", {"deaths": 1, "exposure": 1}, {"quantity": "exposure"}),
    ],
)
def test_two_possible_readings_are_refused_with_a_setting_for_each(tmp_path, frame, title, divisors, settings):
    write(tmp_path, frame, title, **divisors)
    with pytest.raises(
        MortorchError, match=rf"table\.csv.*as they stand, or data\..* to follow the title '{title}"
    ) as error:
        mortorch.read(tmp_path)
    units = ",".join(f"{name}:{unit}" for name, unit in settings.get("unit", {}).items())
    assert (f"data.unit={{{units}}}" if units else f"data.quantity={settings['quantity']}") in str(error.value)
    holds(read(tmp_path, **settings)[0], frame, *divisors)


@pytest.mark.parametrize("ages", [CHILDREN, ADULTS, OLDEST])
@pytest.mark.parametrize(("ending", "unit"), [("", 1), (" in Southland", 1), (" per 1000", 1000)])
def test_a_title_completes_a_bare_rate(tmp_path, ages, ending, unit):
    frame = table(ages)
    write(tmp_path, frame.assign(rate=-np.expm1(-frame.rate)), f"Probabilities of death{ending}", rate=1 / unit)
    data, warned = read(tmp_path)
    holds(data, frame, "rate")
    assert not warned


@pytest.mark.parametrize(("title", "unit"), [("Initial exposures", 1), ("Initial exposures in thousands", 1000)])
def test_a_title_completes_a_bare_exposure(tmp_path, title, unit):
    write(tmp_path, table().eval("exposure = exposure + deaths / 2"), title, deaths=1, exposure=unit)
    data, warned = read(tmp_path)
    holds(data, table(), "deaths", "exposure")
    assert not warned


@pytest.mark.parametrize(("last", "first_rate"), [(1.0, -np.log(0.6)), (1.2, 0.4)])
def test_the_last_age_tells_probabilities_from_rates(tmp_path, last, first_rate):
    (tmp_path / "t.csv").write_text(
        f"Probabilities of death\nyear,age,rate\n2016,99,0.4\n2016,100,0.5\n2016,101,{last}\n"
    )
    close(read(tmp_path)[0].rates[0, 0], first_rate)


@pytest.mark.parametrize(
    ("name", "title", "population"),
    [
        ("Old Man River", "", "Old_Man_River"),
        ("isle_of_man", "", "isle_of_man"),
        ("Little Women", "", "Little_Women"),
        ("fund", "Women's Guild pension scheme", "fund"),
        ("fund", "Male voice choirs of Southland", "fund"),
        ("South_Land_female", "", "South_Land_female"),
        ("blend 80% male", "", "blend_80-male"),
        ("SWE_male_female", "", "SWE"),
        ("SWE_Women", "", "SWE_female"),
        ("fund", "Male pensioners of Acme", "fund_male"),
        ("fund", "Female insured lives, 2016-2017", "fund_female"),
        ("fund", "Men aged 55 to 74", "fund_male"),
        ("fund", "Table de mortalité des femmes", "fund_female"),
        ("fund", "Sterbetafel Südland männlich", "fund_male"),
        ("fund", "Female Founders Trust", "fund"),
        ("fund", "Widows of male pensioners", "fund"),
        ("fund", "Blend of 80% male rates", "fund"),
        ("fund", "Death rates, 50 percent female", "fund"),
        ("fund", "Pensioners excluding males", "fund"),
        ("fund", "Life table of Southland\nMales", "fund_male"),
        ("fund", "Life table for women in Southland", "fund_female"),
        ("fund", "Female mortality in Man Valley", "fund_female"),
        ("fund", "Southland pensioners (men), 2016", "fund_male"),
    ],
)
def test_only_a_label_gives_a_sex(tmp_path, name, title, population):
    write(tmp_path, table(), title, name, rate=1)
    data, warned = read(tmp_path)
    assert data.populations == (population,)
    assert not warned


@pytest.mark.parametrize(
    ("name", "population", "sex"),
    [("Southland_men", "Southland_male", "male"), ("Little_Women", "Little_Women", "female")],
)
def test_a_name_that_may_be_a_label_or_prose_gives_a_warning(tmp_path, name, population, sex):
    write(tmp_path, table(), name=name, rate=1)
    data, warned = read(tmp_path)
    assert data.populations == (population,)
    assert f"data.sex={sex}" in warned
    data, warned = read(tmp_path, sex=sex)
    assert data.grid.sexes == (sex,)
    assert not warned


def test_a_sibling_with_the_other_sex_makes_a_label(tmp_path):
    write(tmp_path, table(), name="Retired women teachers", rate=1)
    assert read(tmp_path)[0].populations == ("Retired_women_teachers",)
    write(tmp_path, table(level=1.5), name="Retired men teachers", rate=1)
    assert set(read(tmp_path)[0].populations) == {"Retired_teachers_female", "Retired_teachers_male"}


def test_prose_on_cohorts_refuses_no_period_table(tmp_path):
    write(tmp_path, table(), "Southland cohort mortality study", "miners cohort", deaths=1, exposure=1)
    holds(read(tmp_path)[0], table(), "deaths")
    write(tmp_path, table().eval("year = year - 130"), "", "miners cohort", deaths=1, exposure=1)
    with pytest.raises(MortorchError, match=re.escape("data.columns={year:year}")):
        mortorch.read(tmp_path)
    assert read(tmp_path, columns={"year": "year"})[0].years == (1886, 1887)
    write(tmp_path, table(), "Cohort life table as projected by the trustees", "miners cohort", rate=1)
    with pytest.raises(MortorchError, match="birth cohort"):
        mortorch.read(tmp_path)


@pytest.mark.parametrize(
    ("title", "column"), [("", {"cause": "drowning"}), ("", {"ICD-10": "W65"}), ("Deaths from drowning", {}), ("", {})]
)
def test_a_rare_cause_is_never_advised_to_multiply(tmp_path, title, column):
    frame = table(level=0.005).assign(**column)
    write(tmp_path, frame, title, deaths=1, exposure=1)
    data, warned = read(tmp_path)
    holds(data, frame, "deaths")
    assert "units of" not in warned
    assert not warned if title or column else "one cause of death" in warned


def test_the_rates_of_a_cause_take_their_unit(tmp_path):
    write(tmp_path, table(level=0.005), "Deaths from drowning per 100,000", rate=1e-5)
    data, warned = read(tmp_path)
    holds(data, table(level=0.005), "rate")
    assert not warned
