"""Trains the members of version 1, or trains them further."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import binomial, stream, uniform
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, warn
from mortorch.models.neural.anchored.network import Anchored
from mortorch.models.neural.parts.windows import window_ends
from mortorch.procedures.auto.pandemic_years import before_the_pandemic
from mortorch.procedures.auto.version_1.gated_trend import HORIZON_YEARS, GatedTrend
from mortorch.procedures.auto.version_1.members import OLDEST_ANCHORED_AGE, Members, closed_ages, has_single_years
from mortorch.procedures.auto.version_1.peer_populations import Peers
from mortorch.procedures.auto.version_1.trend_signals import signals_of
from mortorch.procedures.baselines.extrapolation import hindcast_of
from mortorch.procedures.baselines.trend import Trend
from mortorch.training.losses import LOSSES
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.neural.fitting import FINE_TUNING_SLOWDOWN, set_up
from mortorch.training.options import Options
from mortorch.uncertainty.past_errors import PastErrors

_YEARS_BEFORE_AN_ORIGIN = 8
_MOST_ORIGIN_YEARS = 65
_ORIGINS_AT_ONCE = 4
_MOST_ROWS = {"plain": 200_000, "sparse": 60_000, "grouped": 40_000}
_SPARSE_ORIGIN_STEP = 3
_THINNEST = 1 / 500
_SHORT_YEARS = (5, 12)
_SHARE_THINNED, _SHARE_SHORT, _SHARE_LEFT_OUT = 0.75, 0.3, 0.15
_GROUP_WIDTH = 5
Member = TypeVar("Member", GatedTrend, Anchored)

_NETWORKS_PER_MEMBER = 4
_LEAST_ANCHORED_WINDOWS = 400  # with fewer it takes too few steps to learn; the gated trend starts as a sound forecast


def origins_of(history: History) -> Tensor:
    """The positions of the jump-off years that have enough years before them, the last year included."""
    last = len(history.grid.years) - 1
    first = max(history.periods(_YEARS_BEFORE_AN_ORIGIN, least=2) - 1, last - history.periods(_MOST_ORIGIN_YEARS))
    return torch.arange(min(first, last), last + 1, device=history.deaths.device)


def examples_of(data: MortalityData, peers: Peers, seed: int) -> Supervised | None:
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
    inputs, targets = (map(torch.cat, zip(*side, strict=True)) for side in zip(*parts, strict=True))
    examples = Supervised(tuple(inputs), Observations(*targets))
    return examples if examples.size else None


def _plain_rows(
    history: History, peers: Peers, origins: Tensor, most: int, generator: Generator
) -> Iterator[Supervised]:
    for some in origins.split(_ORIGINS_AT_ONCE):
        yield _rows(history, history, peers, some, most * len(some) // len(origins), generator)


def _rows(seen: History, truth: History, peers: Peers, origins: Tensor, most: int, generator: Generator) -> Supervised:
    """At most so many random rows, with inputs from `seen` and targets from `truth`."""
    leads = truth.periods(HORIZON_YEARS)
    years = truth.deaths.new_tensor(range(1, leads + 1)) * truth.grid.year_step
    deaths, exposure = (truth.ahead(counts, origins, leads) for counts in (truth.deaths, truth.exposure))
    earlier = (origins + 1 - truth.periods(_YEARS_BEFORE_AN_ORIGIN, least=2)).clamp(min=0)
    usable = (seen.exposure[..., origins] > 0) & truth.has_data(earlier) & (exposure > 0).any(-1)
    rows = usable.flatten().nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")[:most].to(rows.device)]
    *signals, deaths, exposure = (
        values.flatten(0, 2)[rows].float() for values in (*signals_of(seen, peers, origins, years), deaths, exposure)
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


def train_members(
    data: MortalityData, options: Options, without_pandemic: bool, start: Members | None = None
) -> tuple[Members, dict[str, Any]]:
    """The members and the summary of their fit. A `start` keeps its peers and correlations, and learns slowly."""
    started, size = time.perf_counter(), start.gated.size if start else options.ensemble.size or _NETWORKS_PER_MEMBER
    options = replace(options, loss=None, weights=None, validation=None, ensemble=replace(options.ensemble, size=size))
    data = before_the_pandemic(data) if without_pandemic else data
    history = History.of(data)
    peers = start.peers if start else Peers.of(history, origins_of(history))
    field = start.field if start else PastErrors.of(hindcast_of(Trend(), history), data).field
    gated, examples = _gated_trend(data, peers, options, start)
    anchored = _anchored(data, options, start)
    members = Members(gated, anchored, peers, field, max(data.years[-1], start.last_year if start else 0))
    return members, {
        "weights": f"{'fine-tuned' if start else 'trained'} on this data, up to {data.years[-1]}",
        "members": size,
        "n_parameters": sum(values.numel() for values in members.module.parameters()) // size,
        "examples": examples,
        "seconds": time.perf_counter() - started,
    }


def _gated_trend(data: MortalityData, peers: Peers, options: Options, start: Members | None) -> tuple[GatedTrend, int]:
    network = start.gated if start else GatedTrend()
    if (examples := examples_of(data, peers, options.seed)) is None:
        if start:
            raise MortorchError(f"{data} has too few years to fine-tune on; forecast from the weights as they are")
        warn("the data has too few years to learn from, so this is a smoothed trend with an assumed variance")
        return network.spawn([stream(options.seed, "untrained")]).eval().requires_grad_(False), 0
    # The network has its own loss; the trainer only asks for one to be named.
    settled = replace(_paced(options, network, start), loss=LOSSES["mae"]().on_scale("log"))
    return _trained(network, examples, settled.within("gated_trend"), "Auto: gated trend"), examples.size


def _anchored(data: MortalityData, options: Options, start: Members | None) -> Anchored | None:
    """None, or that of the `start`, if the data does not suit it."""
    before = start.anchored if start else None
    known = before.facts["ages"] if before else range(OLDEST_ANCHORED_AGE + 1)
    ages = [age for age in closed_ages(data) if age in known]
    if not ages or not has_single_years(data) or (start and not before):
        return before
    data, model = data.select(ages=(ages[0], ages[-1])), before or Anchored()
    if not before and data.mask.any(1).sum() < _LEAST_ANCHORED_WINDOWS:
        return None
    try:
        window_ends(data, model.least_history)
    except MortorchError:
        return before
    network, examples, targets, settled = set_up(model, data, _paced(options, model, start))
    assert isinstance(network, Anchored)
    return _trained(network, Supervised(examples.inputs, targets), settled, "Auto: anchored")


def _trained(network: Member, examples: Supervised, options: Options, label: str) -> Member:
    from mortorch.training.neural.bagging.run import run_bagging  # shipped weights must not wait for Lightning

    return network.with_members(run_bagging(network, examples, None, options, label).members())


def _paced(options: Options, network: GatedTrend | Anchored, start: Members | None) -> Options:
    if start is None or options.trainer.learning_rate:
        return options
    rate = network.recipe.learning_rate / FINE_TUNING_SLOWDOWN
    return replace(options, trainer=replace(options.trainer, learning_rate=rate))
