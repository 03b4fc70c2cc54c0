"""The check of what was read against human mortality."""

from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch.data.readers.assembly.plausibility import check_realism
from mortorch.data.reading import Log
from mortorch.errors import MortorchWarning


def rates_of(data, factor=1):
    return replace(data, deaths=factor * data.rates, exposure=data.mask.double(), has_exposure=False)


def doubts(data):
    log = Log()
    check_realism(data, log)
    return log.reading().notes


def life_expectancies(data):
    return (0.7 * (88 - torch.tensor(data.ages)))[:, None].expand_as(data.deaths)


def in_the_last_year(data, factor):
    return torch.where(torch.tensor(data.years) == data.years[-1], factor, 1)


MISTAKES = [
    (lambda data: rates_of(data, 100), r"too high.*data\.unit=100;"),
    (lambda data: rates_of(data, 1000), r"too high.*data\.unit=1000;"),
    (lambda data: rates_of(data, 100_000), r"too high.*data\.unit=100000;"),
    (lambda data: rates_of(data, 0.001), r"too low.*divided by 1000 "),
    (lambda data: rates_of(data, in_the_last_year(data, 1000)), "in 2009 are far too high"),
    (lambda data: replace(data, exposure=data.exposure / 1000), r"data\.unit=\{exposure:1000\}"),
    (lambda data: replace(data, deaths=data.deaths / 1000), r"data\.unit=\{deaths:1000\}"),
    (lambda data: replace(data, deaths=data.deaths * in_the_last_year(data, 0)), "no deaths at all"),
    (lambda data: replace(data, exposure=data.deaths), "exposures resemble the deaths"),
    (lambda data: replace(data, deaths=data.exposure, exposure=data.deaths), "deaths and exposures look swapped"),
    (
        lambda data: replace(data, deaths=data.rates * life_expectancies(data), exposure=life_expectancies(data)),
        "look like life expectancies",
    ),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES)
def test_a_mistake_is_named_once_for_all_populations(small, mistake, message):
    with pytest.warns(MortorchWarning, match=message):
        assert len(doubts(mistake(small))) == 1


@pytest.mark.parametrize("form", [lambda data: data, rates_of])
def test_swapped_sexes_are_noticed(small, form):
    assert not doubts(form(small))
    order = [1, 0, 2, 3]
    with pytest.warns(MortorchWarning, match=r"^simulated_A: .*sexes look swapped.*data\.sex_codes"):
        doubts(form(replace(small, deaths=small.deaths[order], exposure=small.exposure[order])))


def test_chance_in_a_tiny_population_raises_no_doubt(example):
    exposure = torch.full_like(example.exposure, 3)
    deaths = torch.poisson(example.rates * exposure, torch.Generator().manual_seed(0))
    assert not doubts(replace(example, deaths=deaths, exposure=exposure))


def test_wars_famines_and_small_countries_raise_no_doubt(hmd, real_data):
    for data in (hmd, hmd.select(ages=(18, 30), years=(1914, 1918)), mortorch.read(real_data / "hmd_2025")):
        assert not doubts(data)
        assert not doubts(rates_of(data))
