"""The rows that the gated trend learns from: the data as it is, and as a user with less of it would have it."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mortorch.auto.gates import HORIZON_YEARS
from mortorch.auto.peers import Peers
from mortorch.auto.signals import signals_of
from mortorch.baselines.history import History
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.randomness import binomial, stream, uniform
from mortorch.training.neural.plan import Supervised

_YEARS_BEFORE_AN_ORIGIN = 8
_MOST_ORIGIN_YEARS = 65
_ORIGINS_AT_ONCE = 4
_MOST_ROWS = {"plain": 200_000, "sparse": 60_000, "grouped": 40_000}
_SPARSE_ORIGIN_STEP = 3
_THINNEST = 1 / 500
_SHORT_YEARS = (5, 12)
_SHARE_THINNED, _SHARE_SHORT, _SHARE_LEFT_OUT = 0.75, 0.3, 0.15
_GROUP_WIDTH = 5


def origins_of(history: History) -> Tensor:
    """The positions of the jump-off years that have enough years before them, the last year included."""
    last = len(history.grid.years) - 1
    first = max(history.periods(_YEARS_BEFORE_AN_ORIGIN, least=2) - 1, last - history.periods(_MOST_ORIGIN_YEARS))
    return torch.arange(min(first, last), last + 1, device=history.deaths.device)


def lessons_of(data: MortalityData, peers: Peers, seed: int) -> Supervised | None:
    """None if no jump-off year has a year after it. Targets are never thinned, since the rate is the same."""
    history, generator = History.of(data), stream(seed, "lessons")
    origins = origins_of(history)[:-1]
    if not len(origins):
        return None
    parts = [*_plain_rows(history, peers, origins, _MOST_ROWS["plain"], generator)]
    some = origins.flip(0)[::_SPARSE_ORIGIN_STEP]
    for origin in some.split(1):
        seen = _sparse(history, int(origin), generator)
        parts.append(_rows(seen, history, peers, origin, _MOST_ROWS["sparse"] // len(some), generator))
    if data.has_exposure and set(data.grid.age_widths[:-1]) == {1}:
        starts = [age for age in data.ages if age % _GROUP_WIDTH == 0 or age in (1, data.ages[0])]
        grouped = History.of(data.group_ages(starts))
        parts += _plain_rows(grouped, peers, origins, _MOST_ROWS["grouped"], generator)
    inputs, targets = (map(torch.cat, zip(*own, strict=True)) for own in zip(*parts, strict=True))
    lessons = Supervised(tuple(inputs), Observations(*targets))
    return lessons if lessons.size else None


def _plain_rows(
    history: History, peers: Peers, origins: Tensor, most: int, generator: Generator
) -> Iterator[Supervised]:
    for some in origins.split(_ORIGINS_AT_ONCE):
        yield _rows(history, history, peers, some, most * len(some) // len(origins), generator)


def _rows(seen: History, truth: History, peers: Peers, origins: Tensor, most: int, generator: Generator) -> Supervised:
    """At most so many random rows, with inputs from `seen` and targets from `truth`."""
    leads = truth.periods(HORIZON_YEARS)
    years = truth.deaths.new_tensor(range(1, leads + 1)) * truth.grid.year_step
    deaths, exposure = (truth.ahead(own, origins, leads) for own in (truth.deaths, truth.exposure))
    earlier = (origins + 1 - truth.periods(_YEARS_BEFORE_AN_ORIGIN, least=2)).clamp(min=0)
    usable = (seen.exposure[..., origins] > 0) & truth.has_data(earlier) & (exposure > 0).any(-1)
    rows = usable.flatten().nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")[:most].to(rows.device)]
    *signals, deaths, exposure = (
        own.flatten(0, 2)[rows].float() for own in (*signals_of(seen, peers, origins, years), deaths, exposure)
    )
    targets = Observations(deaths, exposure, torch.zeros_like(deaths), (exposure > 0).float())
    return Supervised((*signals, years.float().expand_as(deaths)), targets)


def _sparse(history: History, origin: int, generator: Generator) -> History:
    """Most populations are thinned, some lose their early years, and some are left out, so that a sex stands alone."""
    thinned, share, short, length, left_out = uniform((5, len(history.deaths), 1, 1), generator, history.deaths)
    share = torch.where(thinned < _SHARE_THINNED, _THINNEST**share, 1)
    years = _SHORT_YEARS[0] + length * (_SHORT_YEARS[1] - _SHORT_YEARS[0])
    deaths, exposure = history.deaths[..., : origin + 1], history.exposure[..., : origin + 1]
    back = deaths.new_tensor(range(origin, -1, -1)) * history.grid.year_step
    kept = ((short >= _SHARE_SHORT) | (back < years)) & (left_out >= _SHARE_LEFT_OUT)
    # Deaths need not be whole numbers, so the fraction of one is kept with its own probability.
    whole = (deaths + uniform(deaths.shape, generator, deaths)).floor()
    deaths = torch.where(share < 1, binomial(whole, share.expand_as(deaths), generator), deaths)
    grid = replace(history.grid, years=history.grid.years[: origin + 1])
    return History(grid, deaths * kept, exposure * share * kept)
