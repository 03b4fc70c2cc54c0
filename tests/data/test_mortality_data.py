from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mortorch
from mortorch import MortalityData, MortorchError
from tests.helpers import close


def test_selection_includes_both_ends_and_keeps_the_order_asked_for(example):
    part = example.select(countries=["simulated_C", "simulated_A"], sexes=["male"], ages=(3, 5), years=(1990, 1991))
    assert part.populations == ("simulated_C_male", "simulated_A_male")
    assert (part.ages, part.years, part.grid.last_age) == ((3, 4, 5), (1990, 1991), 5)
    assert part.deaths[1, 2, 1] == example.deaths[1, 5, 41]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"countries": ["XX"]}, "unknown country 'XX'"),
        ({"ages": (9, 3)}, "9-3 is empty"),
        ({"years": (1800, 1810)}, "it has 1950-2019"),
        ({"ages": (1, 2, 3)}, "two whole numbers"),
    ],
)
def test_bad_selections(example, selection, message):
    with pytest.raises(MortorchError, match=message):
        example.select(**selection)


@given(st.sets(st.integers(1, 100), max_size=12))
def test_age_groups_keep_the_totals(example, edges):
    grouped = example.group_ages([0, *sorted(edges)])
    close(grouped.deaths.sum(1), example.deaths.sum(1))
    assert sum(grouped.grid.age_widths) == 101


def test_a_sum_is_missing_where_a_part_is_missing_but_not_where_it_is_empty(small):
    missing, empty = torch.zeros_like(small.mask), torch.zeros_like(small.mask)
    missing[0, 0, 0] = empty[0, 1, 0] = True
    data = replace(small, deaths=small.deaths * ~empty, exposure=small.exposure * ~empty).masked(missing)
    pooled = data.pool({"both": data.populations[:2]})
    assert pooled.mask[0, :2, 0].tolist() == [False, True]
    assert pooled.deaths[0, 1, 0] == small.deaths[1, 1, 0]
    assert small.group_years(5).deaths[2, 3, 1] == small.deaths[2, 3, 5:10].sum()


def test_frames_round_trip_with_groups_open_age_and_gaps(example):
    data = example.group_ages([0, 1, 5, 50, 90]).group_years(5)
    data = replace(data, grid=replace(data.grid, last_age=None, simulated=False)).masked(data.deaths % 7 == 0)
    back = MortalityData.from_frame(data.to_frame())
    assert back.grid == data.grid
    assert torch.equal(back.deaths, data.deaths)
    assert torch.equal(back.mask, data.mask)


def test_zero_deaths_count_half_a_death_but_no_rate_above_one():
    data = MortalityData.from_arrays([[[0, 0, 3.0]]], [[[100, 0.1, 2.0]]], ["a"], [5], [2000, 2001, 2002])
    close(data.log_rates.exp().flatten(), [0.005, 1, 1.5])


def test_negative_values_are_refused_with_their_place():
    with pytest.raises(MortorchError, match="a, age 5, year 2001"):
        MortalityData.from_arrays([[[0, -1.0]]], [[[1, 1.0]]], ["a"], [5], [2000, 2001])


def test_the_example_is_seeded_labelled_and_realistic(example):
    assert torch.equal(example.deaths, mortorch.simulate().deaths)
    assert not torch.equal(example.deaths, mortorch.simulate(seed=1).deaths)
    assert all(name.startswith("simulated") for name in example.populations)
    lifetime = (-example.rates.cumsum(1)).exp().sum(1)
    assert ((lifetime > 58) & (lifetime < 90)).all()
    assert (lifetime[:, -1] > lifetime[:, 0] + 5).all()
    assert (lifetime[0::2, -1] > lifetime[1::2, -1]).all()
