from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.data.simulated import simulate_causes
from mortorch.evaluation.suites import Suite
from mortorch.evaluation.suites.origins import schedule_for


def spans(rounds):
    return [(part.origin, part.horizon, part.test.years[-1]) for part in rounds]


def test_short_covers_each_year_once_and_long_stops_in_2019():
    data = mortorch.simulate(years=(1935, 2024))
    assert [year for part in Suite.named("short").rounds(data) for year in part.test.years] == list(range(1970, 2020))
    assert spans(Suite.named("long").rounds(data)) == [(year, 2019 - year, 2019) for year in (1969, 1979, 1989, 1999)]


def test_recent_runs_to_the_end_of_each_population_or_says_what_is_lacking():
    data, suite = mortorch.simulate(years=(1995, 2024)), Suite.named("recent")
    unknown = torch.zeros_like(data.mask)
    unknown[0, :, -2:] = True
    rounds = suite.rounds(data.masked(unknown))
    assert spans(rounds) == [(year, 2024 - year, 2024) for year in range(2019, 2023)]
    assert [len(part.test.populations) for part in rounds] == [8, 8, 8, 7]
    with pytest.raises(MortorchError, match=r"ends in 2021.*after 2021, 2022.*suite.origins=\[2019,2020\]"):
        suite.rounds(data.select(years=(1995, 2021)))


def test_eight_years_or_more_leave_three_origins_that_do_not_overlap():
    for first in range(1900, 2013):
        origins, horizon, history = schedule_for(range(first, 2020), None, None)
        assert 3 <= len(origins) <= 10
        assert origins[0] - first + 1 >= history >= 5
        assert [year + horizon for year in origins] == [*origins[1:], 2019]
    assert schedule_for(range(2001, 2017), None, None) == ([2008, 2010, 2012, 2014], 2, 8)
    with pytest.raises(MortorchError, match="2015-2019, too few"):
        schedule_for(range(2015, 2020), None, None)


def test_one_odd_region_does_not_set_the_origins(example):
    unknown = torch.zeros_like(example.mask)
    unknown[1:, :, :50] = unknown[1:, :, 66:] = unknown[1, :, :65] = True  # most have 2000-2015
    with pytest.warns(MortorchWarning, match="simulated_A_male is not scored"):
        rounds = Suite.named("regions").rounds(example.masked(unknown))
    assert [part.origin for part in rounds] == [2007, 2009, 2011, 2013]


def test_ages_may_end_with_a_group():
    suite = replace(Suite.named("causes"), ages=(30, 84), origins=[2002])
    (only,) = suite.rounds(simulate_causes())
    assert (only.train.grid.age_labels[-1], only.horizon) == ("80-84", 17)
    with pytest.raises(MortorchError, match="needs the ages 32-84"):
        replace(suite, ages=(32, 84)).rounds(simulate_causes())


def test_data_of_the_wrong_kind_is_refused(example):
    for name, data, cause in (
        ("causes", example, "needs a table with a column cause"),
        ("regions", simulate_causes(), "use suite=causes"),
        ("regions", example.select(countries="simulated_A"), "two or more regions"),
        ("regions", replace(example, has_exposure=False), "needs deaths and exposures"),
        ("regions", example.group_years(5), "needs single calendar years"),
    ):
        with pytest.raises(MortorchError, match=cause):
            Suite.named(name).rounds(data)
    with pytest.raises(MortorchError, match="lead_bands must begin with 1"):
        replace(Suite.named("long"), lead_bands=[5, 10])


def test_the_causes_of_a_country_count_as_one_in_tests():
    data = simulate_causes().select(ages=(60, 70), years=(2005, 2019))
    countries = {people.rpartition("_")[0] for people in data.grid.people_of.values()}
    assert len(countries) < len(set(data.grid.countries))
    scope = f"{len(countries)} countries" if len(countries) > 1 else "this one country"
    assert f"rest on {scope} " in " ".join(mortorch.benchmark("causes", ["naive"], data).notes)


def test_a_released_suite_takes_causes_and_says_why_their_results_are_outdated(small):
    causes = tuple((name, "people", name) for name in small.populations)
    suite = Suite("small", (60, 74), 1980, [2004], 5, 10)
    (released,) = suite.rounds(small)
    with pytest.warns(MortorchWarning, match="use suite=causes"):
        (today,) = suite.rounds(replace(small, grid=replace(small.grid, causes=causes)))
    assert "the column cause" in today.changes_from(released.fingerprint)[0]
    assert (today.changes_from(today.fingerprint), today.changes_from("revised")) == ([], ["the data"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["long", "recent", "regions", "causes"])
def test_each_suite_runs_on_the_example(name, command):
    printed = command(f"suite={name} model=trend output_dir=out")
    assert printed.out.startswith("Simulated data")
    board = pd.read_csv("out/leaderboard.csv").set_index("model")
    assert 0 < board.loc["trend", "crps_noise"] < board.loc["trend", "crps"]
    assert "CRPS of counting noise" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_entry_for_old_ages_on_regions_needs_the_ages_of_the_suite(command):
    line = ["suite=regions", "suite.origins=[2017]", "compare=['naive data.ages=[60,89]']", "report=false"]
    assert "if suite.ages is set" in command([*line, "output_dir=idle"]).err
    assert "no effect" not in command([*line, "suite.ages=[55,89]", "output_dir=out"]).err
    assert len(pd.read_csv("out/leaderboard_60_89.csv")) == 2


@pytest.mark.slow
def test_the_command_reads_a_users_file_by_its_settings(command):
    data = simulate_causes().select(sexes="male", ages=(60, 75), years=(2008, 2019))
    table = data.to_frame().assign(population=lambda rows: rows["population"].str[10])
    table.rename(columns={"cause": "icd", "deaths": "tote"}).to_csv("mine.csv", index=False)
    reading = "data.path=mine.csv data.columns={cause:icd,deaths:tote} data.countries=[A,B,C]"
    printed = command(f"suite=causes model=naive {reading} report=false output_dir=out")
    assert "no effect" not in printed.err
    assert "as it ships" not in printed.err
    board = pd.read_csv("out/leaderboard.csv").set_index("model")
    assert set(board.index) == {"naive", "trend"}
    assert board.loc["naive", "skill_lower"] < board.loc["naive", "skill_upper"]
    assert board.filter(regex="^(e0|e65|annuity)_").isna().all(axis=None)
    assert set(pd.read_csv("out/scores_by_origin.csv")["origin"]) == {2013, 2015, 2017}
