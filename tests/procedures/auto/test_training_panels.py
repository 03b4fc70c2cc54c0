"""What the network of auto learns from: its prior, and the simulated panels."""

from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import MortalityData, MortorchError
from mortorch._utils.randomness import stream
from mortorch.data.history import History
from mortorch.models import Auto, PanelFilter
from mortorch.procedures.auto.joint_score import forecasts_of, origins_of
from mortorch.procedures.auto.priors import prior_of
from mortorch.procedures.auto.simulated_panels import SimulatedPanels
from tests.helpers import close

AGES, YEARS = torch.arange(60, 66), torch.arange(1910, 1946)
LOG_RATES = (-10 + 0.09 * AGES[:, None] - 0.02 * (YEARS - 1910)).double()


def exact(*last_years):
    """Large populations that follow `LOG_RATES` up to these years."""
    exposure = torch.full((len(last_years), *LOG_RATES.shape), 1e7).double()
    names = [f"to{year}" for year in last_years]
    data = MortalityData.from_arrays(exposure * LOG_RATES.exp(), exposure, names, AGES.tolist(), YEARS.tolist())
    return data.masked(YEARS.gt(torch.tensor(last_years)[:, None, None]))


@pytest.mark.parametrize(
    "history",
    [History.of(exact(1945, 1937, 1932)), History.of(exact(1945)).in_peace(), History.of(exact(1925))],
    ids=["most ended earlier", "the last years are of war", "no recent year"],
)
def test_the_prior_has_the_true_level_whenever_the_populations_end(history):
    prior = prior_of(history, len(YEARS) - 1)
    close(prior.level[1, AGES], LOG_RATES[:, int(prior.year) - 1910], 0.002)


def test_a_prior_holds_no_later_year():
    data = exact(1945, 1930)
    changed = replace(data, deaths=data.deaths * torch.where(YEARS > 1932, 2, 1))
    priors = (prior_of(History.of(each), 1932 - 1910) for each in (data, changed))
    assert all(map(torch.equal, *priors))


@torch.no_grad()
def test_a_forecast_in_training_reads_no_year_after_its_origin(small):
    counts, _ = SimulatedPanels(small.select(ages=small.ages[:5:4])).batch(stream("no later year"))
    network = PanelFilter()
    before = forecasts_of(network.outlook(counts))[0]
    for place, origin in enumerate(origins_of(1)[:-1], 1):
        later = torch.arange(counts.periods) >= counts.studied + origin
        changed = counts._replace(deaths=counts.deaths * (1 + 2 * later), exposure=counts.exposure * (1 + later))
        after = forecasts_of(network.outlook(changed))[0]
        assert torch.equal(after[:place], before[:place])
        assert not torch.equal(after[place], before[place])


def test_batches_of_too_few_years_are_refused(small):
    module = mortorch.to_module(Auto("train"), small.select(years=(2005, 2009)))
    for draw in (module.loss, lambda: next(iter(module.train_dataloader()))):
        with pytest.raises(MortorchError, match="needs a population with 9 in a row"):
            draw()
