from dataclasses import replace

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial
from mortorch.data import extend
from mortorch.data.weekly import weeks_in
from tests.helpers import close

HEADER = "PopCode ,Area,Year,Week,Sex,Age,AgeInterval,Deaths,Type,Access"


def read(tmp_path, rows):
    """Rows are (year, week, age, interval, deaths) of males."""
    lines = [HEADER, *(f"XYZ,1,{year},{week},m,{age},{width},{deaths},O,O" for year, week, age, width, deaths in rows)]
    (tmp_path / "XYZstmf.csv").write_text("\n".join(lines), encoding="utf-8-sig")
    return mortorch.read_weekly(tmp_path, sexes=["male"])


def steady(years, factor=lambda year: 1):
    groups = ((0, 65, 7), (65, "+", 70))
    return [
        (y, w + 1, age, width, count * factor(y))
        for y in years
        for w in range(weeks_in(y))
        for age, width, count in groups
    ]


def test_unknown_ages_and_weeks_are_spread_and_totals_are_not_added(tmp_path):
    first = [(2019, 1, 0, 65, 10), (2019, 1, 65, "+", 30), (2019, 1, "UNK", ".", 4), (2019, 1, "TOT", ".", 44)]
    second = [(2019, 2, 0, 30, 11), (2019, 2, 30, 35, 22), (2019, 2, 65, "+", 33), (2019, 2, "TOT", ".", 66)]
    weekly = read(tmp_path, [*first, *second, (2019, "UNK", 0, 65, 8), (2019, "UNK", 65, "+", 0)])
    assert weekly.grid.age_labels == ("0-64", "65+")
    close(weekly.deaths[0, :, 0, :2], [[13, 39], [33, 33]])
    assert weekly.recorded.sum() == 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((2019, 1, 0, 65, 3), "row 106: XYZ has these deaths of week 1 of 2019 twice"),
        ((2019, 53, 0, 65, 3), "row 106: week '53' of 2019"),
        ((2020, 1, 0, 65, -3), "row 106: -3"),
        ((2020, 1, 0, 65, 3), "row 106: the age groups of week 1 of 2020 leave a gap"),
    ],
)
def test_bad_rows_are_named(tmp_path, row, message):
    with pytest.raises(MortorchError, match=message):
        read(tmp_path, [*steady([2019]), row])


def test_years_are_calendar_years_and_complete_or_absent(tmp_path):
    weekly = read(tmp_path, steady([2019, 2020, 2021])[:-40])
    deaths, complete = weekly.yearly()
    assert complete[0].tolist() == [True, True, False]
    close(deaths[0, 0], [365, 366, 0])
    close(weekly.yearly(calendar=False)[0][0, 0], [364, 371, 0])


def test_complete_years_extend_a_series_with_linear_exposures(tmp_path):
    exposure = (1000 + 10 * torch.arange(9.0)).expand(1, 3, 9).clone()
    exposure[..., :4] = 5  # too old to matter
    data = mortorch.MortalityData.from_arrays(
        exposure / 100, exposure, ["XYZ_male"], [0, 40, 65], range(2010, 2019), True
    )
    weekly = read(tmp_path, steady([2018, 2019, 2020, 2021])[:-40])
    with pytest.warns(MortorchWarning, match="incomplete years are not appended: XYZ_male 2021"):
        longer = extend(data, weekly)
    assert longer.years[-1] == 2020
    close(longer.exposure[0, 1, -3:], [1080, 1090, 1100])
    close(longer.deaths[0, 1, -3:], [10.8, 3650, 3660], 1e-6)
    with pytest.raises(MortorchError, match="open last age"):
        extend(replace(data, grid=replace(data.grid, last_age=99)), weekly)


def test_excess_ratios(tmp_path):
    weekly = read(tmp_path, steady(range(2016, 2021), lambda year: {2016: 2, 2020: 2}.get(year, 1)))
    table = actuarial.excess_deaths(weekly, 2020).query("age == 65")
    assert table.ratio.tolist() == pytest.approx([0.6] * 53)
    assert (table.cumulative_ratio.iloc[-1], table.ratio_to_date.iloc[-1]) == pytest.approx((0.6 * 53, 0.6))


def test_real_files_keep_their_totals_and_agree_with_the_hmd(real_data):
    for file in sorted((real_data / "stmf").glob("*stmf.csv")):
        rows = pd.read_csv(file).query("Sex == 'm' and Age == 'TOT'")
        assert mortorch.read_weekly(file, sexes=["male"]).deaths.sum() == pytest.approx(rows.Deaths.sum(), rel=1e-4), (
            file
        )
    output = real_data / "stmf/AUSstmfout.csv"
    weekly = mortorch.read_weekly(output, sexes=["total"])
    assert weekly.grid.age_labels == ("0-14", "15-64", "65-74", "75-84", "85+")
    assert weekly.deaths.sum() == pytest.approx(pd.read_csv(output).query("Sex == 'b'").Total.sum())
    later = mortorch.read(real_data / "hmd_2025", ["SWE", "BEL", "POL"], years=(2010, 2020))
    longer = extend(later.select(years=(2010, 2018)), mortorch.read_weekly(real_data / "stmf", ["SWE", "BEL", "POL"]))
    assert longer.years[-1] == 2020
    close(longer.deaths.sum(1) / later.deaths.sum(1), 1, 0.01)


def test_weeks_that_begin_on_sunday_become_iso_weeks(tmp_path):
    weeks = [(2014, week) for week in range(1, 54)] + [(2015, week) for week in range(1, 53)]
    weekly = read(tmp_path, [(year, week, 0, "+", count) for count, (year, week) in enumerate(weeks, 1)])
    assert weekly.recorded[0].sum(1).tolist() == [52, 53]
    assert weekly.deaths[0, 0][weekly.recorded[0]].tolist() == list(range(1, 106))
    assert "counts weeks from Sunday" in weekly.reading.notes[0]


def test_other_countries_are_not_read_and_coarser_groups_are_reported(tmp_path):
    read(tmp_path, steady([2019]))
    (tmp_path / "ABCstmf.csv").write_text(f"{HEADER}\nABC2,1,2019,1,m,0,+,5,O,O\nBAD,1,2019,99,m,0,+,many,O,O")
    assert mortorch.read_weekly(tmp_path, ["XYZ"], ["male"]).grid.ages == (0, 65)
    with pytest.warns(MortorchWarning, match="up to 2 age groups are summed to the 1 .* ABC has 1 in 2019"):
        assert mortorch.read_weekly(tmp_path, ["XYZ", "ABC"], ["male"]).grid.populations == ("ABC_male", "XYZ_male")


def test_a_series_of_fewer_deaths_is_reported(tmp_path):
    deaths = torch.tensor([365.0, 3650.0])[None, :, None].expand(1, 2, 5) / 0.8
    data = mortorch.MortalityData.from_arrays(deaths, deaths * 100, ["XYZ_male"], [0, 65], range(2014, 2019), True)
    with pytest.warns(MortorchWarning, match="but 80% for XYZ_male in 2018"):
        extend(data, read(tmp_path, steady([2018, 2019, 2020])))


@pytest.mark.parametrize(("country", "code"), [("CAN", "CAN"), ("AUS", "AUS2")])
def test_real_files_of_canada_and_australia_keep_every_week_in_order(real_data, country, code):
    folder = real_data / "layouts/stmf_other"
    rows = pd.read_csv(folder / f"{code}stmf.csv").query("Sex == 'f'")
    by_age = rows[~rows.Age.isin(["TOT", "UNK"])].groupby(["Year", "Week"]).Deaths.sum()
    totals = rows[rows.Age == "TOT"].set_index(["Year", "Week"]).Deaths
    weekly = mortorch.read_weekly(folder, [country], ["female"])
    # Canada rounds each count to a multiple of 5, so its age groups can sum to more than its total.
    close(weekly.deaths[0].sum(0)[weekly.recorded[0]], pd.concat([by_age, totals], axis=1).max(axis=1).to_numpy())
    yearly = mortorch.read(real_data / "hmd", country, "female", years=(2000, 2018))
    assert extend(yearly, mortorch.read_weekly(folder)).years[-1] == 2020
