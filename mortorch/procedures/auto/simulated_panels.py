"""What the network trains on: real nations, and regions, causes of death and pandemics that are made from them."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from mortorch._utils.randomness import binomial, normal, poisson, uniform
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import MortorchError
from mortorch.models.neural.anchored.level import kernel_of
from mortorch.models.neural.panel_filter.network import SEX_SIGNS
from mortorch.models.neural.panel_filter.prior import Prior
from mortorch.models.neural.panel_filter.series import Counts
from mortorch.procedures.auto.joint_score import Outcomes, leads_of, origins_of
from mortorch.procedures.auto.priors import prior_of
from mortorch.procedures.baselines.boosted.features import other_sex

WINDOW_YEARS = 30
_YEARS_BEFORE_AN_ORIGIN = 8
_HALVING_YEARS = 20  # an origin so much earlier is drawn half as often
_OLDEST_PRIOR_YEARS = 10  # shipped weights are up to so many years older than the data
# The fewest and most countries of each real panel in a batch. One made panel follows: of regions, or else of a cause.
_COUNTRIES_IN_PANELS = ((1, 1), (1, 1), (1, 1), (1, 1), (2, 4), (6, 13))
_COUNTRIES_WITH_A_CAUSE = (1, 4)
_SHARE_REGIONS = 0.55
_SIZE_POWER = 0.7  # made panels come from large countries, which are drawn by this power of their size
# The shares of the panels that are made harder, and the ranges from which it is drawn by how much.
_SHARE_THINNED, _THINNED_TO = 0.15, (0.003, 0.5)
_SHARE_SHORT, _SHORT_YEARS = 0.2, (4, 19)
_SHARE_WITH_PANDEMIC, _SHARE_KNOWN = 0.12, 0.7  # of a known one, the network is told the years
_UNEVEN_IN_REGIONS, _UNEVEN_IN_NATIONS = 0.2, 0.5  # the relative deviation of a pandemic's excess
_SHARE_IN_GROUPS, _GROUP_WIDTH = 0.15, 5
_SHARE_OF_SOME_AGES, _FIRST_OF_SOME, _LAST_OF_SOME = 0.15, (0, 0.6), (0.75, 1)  # as shares of all ages
# Random surfaces: the years of age over which they are alike, the correlation of the sexes, and a slope's memory.
_SHARE_RESTLESS, _MOST_RESTLESS_PANEL, _UNREST_WALKS, _WIDEST_SWING = 0.15, 4, (0.03, 0.2), 3.0
_FIELD_WIDTH, _FIELD_BETWEEN_SEXES, _SLOPE_MEMORY = 18.0, 0.75, (0.88, 0.99)


class _Panel(NamedTuple):
    """Counts [country, sex, age, period] around an origin, and 1 in the periods [period] of a known pandemic."""

    deaths: Tensor
    exposure: Tensor
    in_crisis: Tensor

    def thinned(self, share: Tensor, chance: "_Chance") -> "_Panel":
        whole_deaths = (self.deaths + chance.uniform(0, 1, *self.deaths.shape)).floor()  # rounded without a bias
        deaths = binomial(whole_deaths, share.expand_as(whole_deaths).contiguous(), chance.generator)
        return self._replace(deaths=deaths, exposure=self.exposure * share)


class _Chance(NamedTuple):
    """Random numbers, and random surfaces on the `ages` and `years` of a panel. The origin is the year 0."""

    generator: Generator
    ages: Tensor
    years: Tensor
    sexes: int

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * uniform(shape or (1,), self.generator, self.ages)

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.uniform(math.log(low), math.log(high), *shape).exp()

    def normal(self, *shape: int) -> Tensor:
        return normal(shape, self.generator, self.ages)

    def whole_number(self, low: int, high: int) -> int:
        return min(int(self.uniform(low, high + 1)), high)

    def happens(self, probability: float) -> bool:
        return bool(self.uniform(0, 1) < probability)

    def field(self, countries: int, periods: int = 1) -> Tensor:
        """[country, sex, age, period] of variance 1: smooth in age, alike in the sexes, and new in every period."""
        centres = torch.arange(-_FIELD_WIDTH, float(self.ages[-1]) + 2 * _FIELD_WIDTH, _FIELD_WIDTH, device="cpu")
        bumps = kernel_of(torch.cat([self.ages, centres]), _FIELD_WIDTH)[: len(self.ages), len(self.ages) :]
        basis = pad(torch.nn.functional.normalize(bumps), (1, 0), value=1.0) / math.sqrt(2)
        shared, single = (self.normal(countries, sexes, basis.shape[1], periods) for sexes in (1, self.sexes))
        return basis @ (math.sqrt(_FIELD_BETWEEN_SEXES) * shared + math.sqrt(1 - _FIELD_BETWEEN_SEXES) * single)

    def wandering(self, countries: int, walk: Tensor, slope: Tensor) -> Tensor:
        """A random walk with a slope that fades slowly, of these yearly deviations. It is 0 in mid-window."""
        step, memory = self.years[1] - self.years[0], self.uniform(*_SLOPE_MEMORY)
        later = self.years - self.years[:, None]
        course = memory ** later.clamp(min=0) * (later >= 0)
        course[1:] *= (1 - memory ** (2 * step)).sqrt()
        walks, slopes = (self.field(countries, len(self.years)) for _ in range(2))
        path = (walk * step.sqrt() * walks + slope * step * slopes @ course).cumsum(-1)
        return path - path[..., int((self.years < -WINDOW_YEARS / 2).sum()), None]


def _regions(nation: _Panel, chance: _Chance) -> _Panel:
    """Parts of one nation that differ by a few percent, as counties do, or by a third, as income groups do.

    The sizes of effects are standard deviations of log rates, here and below. Their ranges are assumptions, and wide,
    so that the network has to tell from a panel where it lies.
    """
    count, gap = chance.whole_number(4, 9), chance.log_uniform(0.03, 0.35)
    typical_people, log_size_spread, largest_share = chance.log_uniform(3e4, 2e6), 0.7, 0.3
    people = typical_people * (log_size_spread * chance.normal(count, 1, 1, 1)).exp()
    exposure = nation.exposure * (people / nation.exposure.sum(2).amax()).clamp(max=largest_share)

    at_all_ages, by_age = 0.8 * chance.normal(count, 1, 1, 1), 0.6 * chance.field(count)  # together of variance 1
    lasting = gap * (at_all_ages + by_age)
    walk, slope = chance.log_uniform(0.001, 0.012), gap.sqrt() * chance.log_uniform(0.002, 0.016)
    moving = chance.wandering(count, walk, slope)
    passing = chance.log_uniform(0.002, 0.015) * chance.field(count, len(chance.years))
    narrowing_with_age = (1.4 - chance.ages[:, None] / 90).clamp(min=0.2)
    padding = 0.3  # keeps the nation's rate finite and above 0
    nations_rate = (nation.deaths + padding) / (nation.exposure + padding)
    rate = nations_rate * (narrowing_with_age * (lasting + moving) + passing).exp()
    return nation._replace(deaths=poisson(exposure * rate, chance.generator), exposure=exposure)


def _cause(nations: _Panel, chance: _Chance) -> _Panel:
    """A share of the deaths with an age pattern of its own, steep trends, and breaks as from a new classification."""
    count, periods = len(nations.deaths), len(chance.years)
    usual_log_share, national_spread, common_from_age = -1.8, 0.4, 50
    rare_when_young = chance.uniform(0, 4) * (1 - chance.ages[:, None] / common_from_age).clamp(min=0)
    at_origin = chance.field(1) + national_spread * chance.field(count) - rare_when_young + usual_log_share

    unrest = chance.log_uniform(0.5, 2.5)
    common = chance.wandering(1, walk=0.005 * unrest, slope=0.014 * unrest)
    national = chance.wandering(count, walk=0.012 * unrest, slope=0.014 * unrest)
    break_size, break_probability = 0.15 * unrest, 0.03
    breaks = break_size * chance.field(count, periods)
    breaks = breaks * (chance.uniform(0, 1, count, 1, 1, periods) < break_probability)
    changes = (common + national).diff(dim=-1, prepend=common[..., :1] + national[..., :1]) + breaks
    # A calm past promises no calm future: treatments, habits and the coding of causes change.
    turning_year, later_unrest = chance.whole_number(-3, 6), chance.log_uniform(0.8, 2.5)
    changes = changes * torch.where(chance.years > turning_year, later_unrest, 1)
    log_share = (at_origin + changes.cumsum(-1) - changes[..., chance.years <= 0].sum(-1, keepdim=True)).clamp(max=1)
    return nations._replace(deaths=poisson(nations.deaths * log_share.exp(), chance.generator))


def _with_unrest(panel: _Panel, chance: _Chance) -> _Panel:
    """Some countries swing further than any in the HMD, so that the intervals follow such data too."""
    count = len(panel.deaths)
    walk = chance.log_uniform(*_UNREST_WALKS, count, 1, 1, 1) * (chance.uniform(0, 1, count, 1, 1, 1) < 0.5)
    swings = chance.wandering(count, walk, walk.new_zeros(1)).clamp(-_WIDEST_SWING, _WIDEST_SWING).exp()
    return panel._replace(exposure=panel.exposure / swings)  # the deaths keep their counting noise


def _with_pandemic(panel: _Panel, chance: _Chance, unevenness: float) -> _Panel:
    """It has begun by the origin, since nothing would announce a later one, and lasts up to four years."""
    since, length = chance.years + chance.whole_number(0, 3), chance.whole_number(1, 4)
    yearly_sizes, fading = chance.uniform(0.4, 1.4, len(since)), 0.85 ** since.clamp(min=0)
    course = ((since >= 0) & (since < length)) * yearly_sizes * fading
    by_country = (1 + unevenness * chance.normal(len(panel.deaths), 1, 1, len(since))).clamp(min=0)
    spared_up_to_age, years_to_full_effect = chance.uniform(0, 10), chance.uniform(20, 70)
    by_age = ((chance.ages[:, None] - spared_up_to_age) / years_to_full_effect).clamp(0, 1)
    size, age_pattern = chance.log_uniform(0.05, 0.25), 1 + 0.3 * chance.field(1)
    excess = size * by_country * course * by_age * age_pattern
    least_known_years = 3  # as for COVID-19, which some countries were spared for a part of them
    known = (since >= 0) & (since < max(length, least_known_years)) & chance.happens(_SHARE_KNOWN)
    return _Panel(panel.deaths * excess.exp(), panel.exposure, known.to(panel.deaths))


class SimulatedPanels:
    """Draws batches from some data. A batch holds several panels, each around an origin of its own.

    Args:
        data: The training data.
        prior: That of a network which is trained further. Without it, each panel gets the prior of its own time.
    """

    def __init__(self, data: MortalityData, prior: Prior | None = None) -> None:
        history = History.of(data.to("cpu")).in_peace()
        self.history, self.grid, self.window = history, data.grid, history.periods(WINDOW_YEARS, least=2)
        self.span = self.window + origins_of(self.grid.year_step)[-1] + leads_of(self.grid.year_step)[-1]
        self.prior_at: Callable[[int], Prior] = cache(lambda origin: prior or prior_of(history, origin))

        # `rows` is [country, sex] if every population has its other sex, and else [population, 1].
        partners = list(enumerate(other_sex(history)))
        pairs = [[row, other] for row, other in partners if row != other and self.grid.sexes[row] == "female"]
        self.rows = torch.tensor(
            pairs if 2 * len(pairs) == len(partners) else [[row] for row, _ in partners], device="cpu"
        )
        self.deaths, self.exposure = (
            pad(counts[self.rows].float(), (self.window - 1, self.span))
            for counts in (history.deaths, history.exposure)
        )
        self.sex = self.deaths.new_tensor([SEX_SIGNS.get(sex or "", 0.0) for sex in self.grid.sexes])[self.rows]
        # A panel holds only countries that could form a whole.
        causes = self.grid.cause_of
        self.cause_and_sex = [
            (causes.get(self.grid.populations[row]), self.grid.sexes[row]) for row in self.rows[:, 0].tolist()
        ]

        # An origin is `usable` [country, origin] if the years up to it and the next one have data.
        observed, before = (self.exposure.sum(2) > 0).all(1), history.periods(_YEARS_BEFORE_AN_ORIGIN, least=2)
        self.least_years = (before + 1) * self.grid.year_step
        self.usable = observed[:, self.window - before :].unfold(1, before + 1, 1).all(-1)[:, : len(data.years)]
        age = self.deaths.new_tensor([data.years[-1] - year for year in data.years])
        self.origin_weights = self.usable.sum(0).sqrt() * 0.5 ** (age / _HALVING_YEARS)

    @property
    def examples(self) -> int:
        """The pairs of a population and an origin from which it draws."""
        return int(self.usable.sum()) * self.rows.shape[1]

    def batch(self, generator: Generator) -> tuple[Counts, Outcomes]:
        """What the network reads of some new panels, and what followed."""
        if not self.examples:
            raise MortorchError(
                f"the data has too few years to learn from; auto needs a population with {self.least_years} in a row"
            )
        years = (torch.arange(self.span, device="cpu") + 1 - self.window).float() * self.grid.year_step
        chance = _Chance(generator, self.history.ages.float(), years, self.rows.shape[1])
        drawn = [self._drawn(chance, countries) for countries in _COUNTRIES_IN_PANELS]
        drawn.append(
            self._drawn(chance, (1, 1), _regions)
            if chance.happens(_SHARE_REGIONS)
            else self._drawn(chance, _COUNTRIES_WITH_A_CAUSE, _cause)
        )
        panels, sexes, priors, origin_years = zip(*drawn, strict=True)
        grouping, ages = self._grouping(chance)
        deaths, exposure = (grouping @ torch.cat([panel[part] for panel in panels]).flatten(0, 1) for part in range(2))
        prior = [
            prior.log_rates(sex, ages, year + years)
            for prior, sex, year in zip(priors, sexes, origin_years, strict=True)
        ]
        row, whole = (torch.arange(count, device="cpu") for count in (len(deaths), len(panels) * chance.sexes))
        panel_of_row = torch.repeat_interleave(row.new_tensor([len(sex) for sex in sexes]))
        read = self.window + origins_of(self.grid.year_step)[-1]
        counts = Counts(
            deaths[..., :read],
            exposure[..., :read],
            prior=torch.cat(prior),
            ages=ages,
            year_step=self.grid.year_step,
            sex=torch.cat(sexes),
            country=row // chance.sexes,
            whole=panel_of_row * chance.sexes + row % chance.sexes,
            kin=whole // chance.sexes,
            in_crisis=torch.stack([panel.in_crisis[:read] for panel in panels])[whole // chance.sexes],
            studied=self.window,
        )
        partner = row.view(-1, chance.sexes).flip(1).flatten()
        return counts, Outcomes.of(counts, deaths, exposure, partner)

    def _drawn(
        self, chance: _Chance, countries: tuple[int, int], made: Callable[[_Panel, _Chance], _Panel] | None = None
    ) -> tuple[_Panel, Tensor, Prior, float]:
        """A panel, the sex of its rows, its prior and the year of its origin. It is `made` from large countries."""
        origin = int(torch.multinomial(self.origin_weights, 1, generator=chance.generator))
        size = self.exposure[:, 0, :, origin + self.window - 1].sum(1)
        weights = self.usable[:, origin] * size ** (_SIZE_POWER if made else 0)
        order = torch.multinomial(weights, int(self.usable[:, origin].sum()), generator=chance.generator).tolist()
        chosen = [unit for unit in order if self.cause_and_sex[unit] == self.cause_and_sex[order[0]]][
            : chance.whole_number(*countries)
        ]
        deaths, exposure = (counts[..., origin : origin + self.span][chosen] for counts in (self.deaths, self.exposure))
        panel = _Panel(deaths, exposure, torch.zeros_like(chance.years))
        if made:
            panel = made(panel, chance)
        elif len(chosen) <= _MOST_RESTLESS_PANEL and chance.happens(_SHARE_RESTLESS):
            panel = _with_unrest(panel, chance)
        elif chance.happens(_SHARE_THINNED):
            panel = panel.thinned(chance.log_uniform(*_THINNED_TO, len(chosen), 1, 1, 1), chance)
        if self.grid.year_step == 1 and chance.happens(_SHARE_WITH_PANDEMIC):
            panel = _with_pandemic(panel, chance, _UNEVEN_IN_REGIONS if made is _regions else _UNEVEN_IN_NATIONS)
        if chance.happens(_SHARE_SHORT):
            seen = chance.years > -chance.whole_number(*_SHORT_YEARS)
            panel = panel._replace(deaths=panel.deaths * seen, exposure=panel.exposure * seen)
        earlier = origin - chance.whole_number(0, _OLDEST_PRIOR_YEARS - 1) // self.grid.year_step
        prior = self.prior_at(earlier if earlier >= 0 and self.usable[:, earlier].any() else origin)
        year = self.grid.years[origin] + (self.grid.year_step - 1) / 2
        return panel, self.sex[chosen[0]].repeat(len(panel.deaths)), prior, year

    def _grouping(self, chance: _Chance) -> tuple[Tensor, Tensor]:
        """Sums [group, age] that at times join or leave out ages, and the middle ages of the groups."""
        ages = chance.ages
        sums = torch.ones_like(ages).diag()
        if set(self.grid.age_widths[:-1]) == {1} and chance.happens(_SHARE_IN_GROUPS):
            groups = (ages // _GROUP_WIDTH + (ages > 0)).unique(return_inverse=True)[1]
            sums = one_hot(groups).T.float()
        elif chance.happens(_SHARE_OF_SOME_AGES):
            first, last = chance.uniform(*_FIRST_OF_SOME), float(chance.uniform(*_LAST_OF_SOME))
            sums = sums[int(len(ages) * first) : math.ceil(len(ages) * last)]
        return sums, sums @ ages / sums.sum(1)
