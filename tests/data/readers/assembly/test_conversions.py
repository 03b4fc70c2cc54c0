"""From the cells of the readers to deaths and exposures."""

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch.data.readers.assembly.assemble import assemble
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.selection import Wanted, choose_populations, label_key
from mortorch.data.readers.words.labels import parse_age, parse_year
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, MortorchWarning
from tests.helpers import close


def cells(quantity, values, ages=(60, 61), years=(2000, 2001), population="A"):
    """`values` broadcast to [age, year]."""
    values = np.broadcast_to(np.array(values, dtype=float), (len(ages), len(years))).ravel()
    age_spans = np.array([parse_age(age) for age in ages for _ in years])
    year_spans = np.array([parse_year(year) for _ in ages for year in years])
    return Cells(f"{quantity}.csv", population, quantity, age_spans, year_spans, values, np.arange(len(values)) + 2)


def assembled(*parts, **choice):
    log, wanted = Log(), Wanted(**choice)
    data = assemble(choose_populations(parts, wanted, [], log), log=log, wanted=wanted)
    return data, " ".join(log.reading().notes)


@pytest.mark.parametrize("other", ["SAINT ÉLOI", "Saint E\u0301loi", " Saint\u00a0 Éloi", "Saint Éloi.", "SaintÉloi."])
def test_spellings_of_a_label_are_one_population(other):
    data, notes = assembled(
        cells("deaths", 5, population="Saint Éloi_male"),
        cells("exposure", 400, years=[2000], population=f"{other}_male"),
        cells("exposure", 500, years=[2001], population="Saint Éloi_male"),
        countries=["saint éloi"],
        sexes=["Males"],
    )
    assert data.populations == ("Saint Éloi_male",)
    close(data.exposure[0, 0], [400, 500])
    assert "one population" in notes


def test_labels_that_differ_stay_apart_and_twins_may_not_share_cells():
    assert len(set(map(label_key, ["1 11", "11 1", "1.11", "Åland", "Aland"]))) == 5
    with pytest.raises(MortorchError, match=r"'NORTH' differs from 'North'.*only in its spelling"):
        assembled(cells("rate", 0.01, population="North"), cells("rate", 0.02, population="NORTH"))


def test_probabilities_of_age_groups_give_back_the_force_of_mortality():
    force, widths = np.array([[0.02], [0.003], [0.001]]), np.array([[1], [4], [5]])
    data, notes = assembled(cells("probability", [*(1 - np.exp(-force * widths)), [1]], ["0", "1-4", "5-9", "10+"]))
    assert (data.grid.age_labels, data.has_exposure) == (("0", "1-4", "5-9"), False)
    close(data.rates[0], force.repeat(2, 1))
    assert "-log(1 - q) / n" in notes
    assert "ages 10+ are left out" in notes


@pytest.mark.parametrize(
    ("quantity", "value", "deaths"),
    [("exposure", 1000, -1000 * np.log(0.7)), ("initial_exposure", 1000, 300), ("deaths", 30, 30)],
)
def test_probabilities_beside_a_count(quantity, value, deaths):
    data, _ = assembled(cells("probability", 0.3), cells(quantity, value))
    close(data.rates, -np.log(0.7))
    close(data.deaths, deaths)


def test_a_probability_above_one_is_refused():
    with pytest.raises(MortorchError, match=r"row 3: .*year 2001 has a death probability of 12.*data\.unit"):
        assembled(cells("probability", [0.5, 12]))


@pytest.mark.parametrize(
    ("quantity", "exposure", "words"),
    [
        ("population_start", [300, 600], "1 January"),
        ("population_end", [150, 300], "31 December"),
        ("population_mid", [200, 400], "mid-year"),
    ],
)
def test_counts_give_exposures_and_no_further_year(quantity, exposure, words):
    parts = cells("deaths", 3), cells(quantity, [100, 200, 400, 800], years=range(1999, 2003))
    data, notes = assembled(*parts)
    assert data.years == (2000, 2001)
    close(data.exposure[0, 0], exposure)
    assert words in notes
    close(assembled(*parts, years=(2001, 2001))[0].exposure, exposure[1])
    close(assembled(*parts, cells("exposure", 77))[0].exposure, 77)


def test_counts_cover_periods_of_several_years():
    deaths = cells("deaths", 3, years=["2000-2004"])
    for counts in (
        cells("population_start", [100, 200], years=[2000, 2005]),
        cells("population_start", np.linspace(100, 200, 6), years=range(2000, 2006)),
        cells("population_mid", 150, years=range(2000, 2005)),
        cells("population_mid", 150, years=["2000-2004"]),
    ):
        close(assembled(deaths, counts)[0].exposure, 750)


def test_a_single_count_on_1_january_is_not_enough():
    with pytest.raises(MortorchError, match="also needs that of the next year"):
        assembled(cells("deaths", 3, years=[2000]), cells("population_start", 90, years=[2000]))


def test_half_a_cohort_at_age_0_is_pointed_out():
    for infants, noted in ((500, True), (950, False)):
        parts = cells("deaths", 1, range(3)), cells("population_mid", [[infants], [1000], [1000]], range(3))
        assert ("year of birth" in assembled(*parts)[1]) == noted


def test_different_age_groups_are_summed_and_never_in_part():
    deaths = cells("deaths", [[1], [2], [4], [8], [16]], [83, 84, 85, 86, "87+"])
    counts = cells("population_mid", [[100], [300]], ["83-84", "85+"])
    data, notes = assembled(deaths, counts)
    assert data.grid.age_labels == ("83-84", "85+")
    close(data.deaths[0, :, 0], [3, 28])
    assert "summed to the common groups 83-84, 85+" in notes
    with pytest.warns(MortorchWarning, match=r"ages 85\+ are left out.*data\.ages"):
        data, _ = assembled(deaths.only(deaths.ages[:, 0] <= 86), counts, ages=(83, 86))
    assert data.grid.age_labels == ("83-84",)


def test_groups_known_by_their_first_ages_are_not_matched_with_single_ages():
    data, _ = assembled(cells("deaths", 1, range(60, 75)), cells("exposure", 500, [60, 65, 70]))
    assert data.grid.age_labels == ("60-64", "65-69", "70-74")
    close(data.rates, 0.01)


def test_ends_that_one_side_lacks_are_cut_with_one_warning():
    deaths = cells("deaths", 3, [83, 84, 85, "86+"], range(1990, 2002))
    with pytest.warns(MortorchWarning, match=r"ages 85 to 86\+ and years 1990 to 1999 are left out") as caught:
        data, _ = assembled(deaths, cells("population_mid", 90, [83, 84]))
    assert (len(caught), data.grid.age_labels, data.years) == (1, ("83", "84"), (2000, 2001))


def test_exposures_for_both_sexes_together_give_the_total():
    parts = cells("deaths", 3, population="A_female"), cells("deaths", 4, population="A_male"), cells("exposure", 700)
    with pytest.warns(MortorchWarning, match="no exposures by sex"):
        data, _ = assembled(*parts)
    assert data.populations == ("A_total",)
    close(data.rates, 0.01)
    close(assembled(*parts, cells("deaths", 14, population="A_total"), sexes=["total"])[0].rates, 0.02)
    with pytest.raises(MortorchError, match="no exposures by sex"):
        assembled(*parts, sexes=["female"])


def test_three_quantities_that_disagree_draw_a_warning():
    counts = cells("deaths", 123), cells("exposure", 10_000)
    assert not assembled(*counts, cells("rate", 0.012))[1]
    with pytest.warns(MortorchWarning, match=r"about 1000 times.*data\.unit"):
        assembled(*counts, cells("rate", 12.3))


def test_a_cell_without_deaths_takes_the_exposure_of_its_cohort():
    age, year = np.indices((3, 3))
    exposure, deaths = np.array([90, 700, 200, 900, 50])[year - age + 2] * 0.9**age, np.ones((3, 3))
    deaths[1, 1] = deaths[0, 2] = 0
    axes = range(60, 63), range(2000, 2003)
    data, notes = assembled(cells("deaths", deaths, *axes), cells("rate", deaths / exposure, *axes))
    assert data.mask.all()
    close(data.exposure[0, 1, 1], exposure[1, 1])
    close(data.exposure[0, 0, 2], exposure[0, 1])
    assert "without deaths (2)" in notes


def test_icelandic_deaths_and_rates_give_the_true_rates_of_the_young(hmd):
    true = hmd.select(countries=["ISL"], ages=(1, 29), years=(1990, 2019))
    frame = true.to_frame()
    data = mortorch.read(pd.DataFrame(frame.assign(rate=frame.deaths / frame.exposure).drop(columns="exposure")))
    assert (true.deaths == 0).double().mean() > 0.4
    assert data.mask.all()
    assert (data.exposure.sum((1, 2)) / true.exposure.sum((1, 2)) - 1).abs().max() < 0.02
    assert (data.exposure / true.exposure - 1).abs().mean() < 0.04


def test_a_population_without_rows_in_the_chosen_years_is_named():
    frame = pd.DataFrame({"country": list("AABB"), "year": [2000, 2001, 2005, 2006], "age": 60, "rate": 0.01})
    with pytest.warns(MortorchWarning, match="B has no data in"):
        assert mortorch.read(frame, years=(2000, 2001)).populations == ("A",)


def test_accents_in_a_name_are_composed():
    assert assembled(cells("rate", 0.01, population="Zu\u0308rich"))[0].populations == ("Z\u00fcrich",)
