"""Keeps likelihood fits finite where deaths are few."""

import torch
from torch import Tensor

from mortorch.data.mortality_data import log_rates_of
from mortorch.data.observations import Observations
from mortorch.models.factor.structure import Structure

_FEW_DEATHS = 5
_VANISHING = 1e-4


def with_some_deaths(structure: Structure, observed: Observations) -> tuple[Observations, Tensor]:
    """Makes the likelihood's maximum finite, and marks the cells that this changed.

    A parameter whose cells hold no deaths runs off to minus infinity, and so does a pair of age
    parameters whose deaths fall in one year. Such cells share half a death, by exposure.
    """
    if observed.deaths.amin() > 0:
        return observed, torch.zeros_like(observed.deaths, dtype=torch.bool)
    exposure = observed.exposure * observed.weight.sign()
    used = exposure.sign()  # as a mask of numbers, which is much faster to make and to sum than one of booleans
    with_deaths = observed.deaths.sign() * used
    extra = None
    on_ages = sum(structure.effects[name].axis == "age" for name in structure.free)
    for name in structure.free:
        effect = structure.effects[name]
        count, cells, mass = (
            effect.groups.total(structure.total(values, effect.axis), -2) for values in (with_deaths, used, exposure)
        )
        lacking = count < cells.clamp(max=min(on_ages, 2) if effect.axis == "age" else 1)
        if lacking.any():
            share = structure.spread({name: lacking * 0.5 / mass.clamp(min=0.5)}, name)
            extra = share * exposure if extra is None else torch.maximum(extra, share * exposure)
    if extra is None:
        return observed, torch.zeros_like(with_deaths, dtype=torch.bool)
    return observed.with_deaths(observed.deaths + extra), extra > 0


def _plain_rates(observed: Observations) -> Tensor:
    """Each age's mean rate times one factor per year."""
    deaths, exposure = (counts * observed.weight.sign() for counts in (observed.deaths, observed.exposure))
    level = log_rates_of(deaths.sum(-1, True), exposure.sum(-1, True)).exp()
    return level * (deaths.sum(-2, True) + 0.5) / ((exposure * level).sum(-2, True) + 0.5)


def runs_away(log_rate: Tensor, observed: Observations) -> Tensor:
    """Whether a population's fit sends the rate of a cell without deaths towards 0, as [..., population].

    A bilinear term can do that by serving one sparse age alone. The likelihood then has no maximum,
    and the other sign of the index gives absurd forecasts.
    """
    if observed.deaths.amin() > 0:
        return observed.deaths.new_zeros(log_rate.shape[:-2], dtype=torch.bool)
    usual = (observed.exposure * _plain_rates(observed)).clamp(max=1)
    vanishing = observed.exposure * log_rate.exp() < _VANISHING * usual
    return (vanishing & (observed.deaths == 0) & (observed.weight > 0)).flatten(-2).any(-1)


def with_prior(observed: Observations, populations: Tensor) -> Observations:
    """A gamma prior for the marked populations: half a death at the plain rate in each cell with few deaths."""
    rates = _plain_rates(observed)
    extra = 0.5 * ((observed.exposure * rates < _FEW_DEATHS) & (observed.weight > 0) & populations[:, None, None])
    deaths, exposure = observed.deaths + extra, observed.exposure + extra / rates
    return Observations(deaths, exposure, log_rates_of(deaths, exposure), observed.weight)
