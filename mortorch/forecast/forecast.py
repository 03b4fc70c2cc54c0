"""The result of every model, classical or neural."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Self

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, AtMost, Count, Natural, Share, checked
from mortorch._utils.randomness import poisson, stream
from mortorch.data.grid import Grid, OnGrid, Range
from mortorch.data.mortality_data import MortalityData
from mortorch.errors import MortorchError, counted, warn
from mortorch.forecast.counted_deaths import DeathDistribution, exposure_like
from mortorch.forecast.guards import check_finite, check_paths, warn_of_absurd_rates
from mortorch.forecast.paths import (
    PATHS_TO_JUDGE,
    Sampler,
    as_observed,
    centred_on,
    cut,
    quantile_ranks,
    sample_quantiles,
    shifted,
    watched,
)
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.forecast.transforms import steering
from mortorch.forecast.transforms.by_cell import ByCell
from mortorch.forecast.transforms.sums import Groups, Sums, covering, parts_of
from mortorch.forecast.transforms.transform import Transform

PathCount = Annotated[int, AtLeast(1), AtMost(limits.PATHS)]

_ENOUGH_EXPOSURE = 10
_CURVE_LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)


@checked()
@dataclass(frozen=True, eq=False, repr=False)
class Forecast(OnGrid):
    """Central death rates [population, age, year], with quantiles and sampled paths.

    Paths are of underlying rates. So are their quantiles, which follow `quantile_curve` if there is
    one, are log-normal if `log_std` is given, and otherwise come from `paths` sampled paths.

    A forecast is a value: `scaled`, `with_long_term_rate`, `with_improvements`, `pool` and `reconciled` each give a new
    one, whose centre, quantiles and paths agree. Gradients pass through them.

    Args:
        grid: The populations, ages and years.
        rate: The median forecast, [population, age, year].
        jump_off: The year from which each population is projected. Its cells up to that year hold fitted or observed
            rates, and are left out of tables and scores.
        level: The probability between `lower` and `upper`.
        log_std: The standard deviation of the log rates, shaped like `rate`.
        sampler: Takes a number of paths and a seed, and yields log rates [path, population, age] year by year.
        paths: How many paths are sampled where the caller names no number.
        seed: The seed of those paths.
        variances: The variance of the log rates by source, where a model can split it.
        trained_until: The last year that the model has learned from.
        quantile_curve: The quantiles of the log rates, where they are not log-normal.
        exposure: The person-years at which deaths are counted; those of the data's last year.
        observed: Whether `lower`, `upper` and `quantiles` are those of the rates that will be observed when deaths are
            counted at `exposure`. Such bounds can be 0.
        independence: If the populations' paths are independent, the advice on how to link them.
        checks: The plausibility checks that failed.
        transforms: What was done to the model's forecast, in order.
    """

    grid: Grid
    rate: Tensor
    jump_off: tuple[int, ...]
    level: Share = 0.95
    log_std: Tensor | None = None
    sampler: Sampler | None = None
    paths: Count = 5000
    seed: int = 0
    variances: Mapping[str, Tensor] = field(default_factory=dict)
    trained_until: int | None = None
    quantile_curve: QuantileCurve | None = None
    exposure: Tensor | None = None
    observed: bool = False
    independence: str | None = None
    checks: tuple[Any, ...] = ()
    transforms: tuple[Transform, ...] = ()

    def __post_init__(self) -> None:
        check_finite("forecast", self.rate, self.grid)
        if self.sampler is not None:
            object.__setattr__(self, "sampler", centred_on(self.rate, self.sampler))

    @staticmethod
    @checked()
    def of(source: "Forecast | MortalityData") -> "Forecast":
        """A forecast as it is, or given rates, such as a scenario's, as a forecast without intervals.

        Args:
            source: A forecast, or data with a rate in every cell.
        """
        if isinstance(source, Forecast):
            return source
        if not source.mask.all():
            raise MortorchError(f"a forecast needs a rate in every cell, but lacks {source.place(~source.mask)}")
        return Forecast(source.grid, source.rates, (source.years[0] - source.grid.year_step,) * len(source.populations))

    def __repr__(self) -> str:
        kind = "simulated " if self.grid.simulated else ""
        return (
            f"Forecast({counted(len(self.populations), kind + 'population')}, ages {self.ages[0]} to "
            f"{self.grid.age_labels[-1]}, years {self.years[0]} to {self.years[-1]})"
        )

    @property
    def lead(self) -> Tensor:
        """Periods since the jump-off, [population, 1, year]; 0 or less where not projected."""
        years = torch.tensor(self.years, device=self.rate.device)
        jump_off = torch.tensor(self.jump_off, device=self.rate.device)
        return (years - jump_off[:, None, None]) // self.grid.year_step

    @property
    def projected(self) -> Tensor:
        """The cells [population, age, year] after their population's jump-off."""
        return (self.lead > 0).expand_as(self.rate)

    @property
    def has_intervals(self) -> bool:
        """Whether it has quantiles."""
        return any(source is not None for source in (self.quantile_curve, self.log_std, self.sampler))

    @property
    def lower(self) -> Tensor:
        """The lower bound of the interval at `level`, [population, age, year]."""
        return self._bounds[0]

    @property
    def upper(self) -> Tensor:
        """The upper bound of the interval at `level`, [population, age, year]."""
        return self._bounds[1]

    @cached_property
    def _bounds(self) -> Tensor:
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        lower, upper = self.quantiles(tails)
        if not self._counts_deaths:
            self.warn_of_absurd("upper bound", upper)
            return torch.stack([lower, upper])
        # One death among very few lives is a high rate too, without any fault of the model.
        self.warn_of_absurd("upper bound", upper * (self._exposure_for(None) >= _ENOUGH_EXPOSURE))
        return torch.stack([torch.minimum(lower, self.rate.detach()), torch.maximum(upper, self.rate.detach())])

    @property
    def _counts_deaths(self) -> bool:
        return self.observed and self.exposure is not None

    @property
    def _sampled_only(self) -> bool:
        return self.quantile_curve is None and self.log_std is None

    @checked()
    def quantiles(self, probabilities: Sequence[Share]) -> Tensor:
        """Rates [probability, population, age, year]: those that will be observed, if `observed`.

        Args:
            probabilities: Those of the quantiles, each above 0 and below 1.
        """
        # Sums have costly paths, so their deaths are counted on the curve, which needs one pass for all quantiles.
        counts_on_curve = self._counts_deaths and any(step.kind == "summed" for step in self.transforms)
        if self._sampled_only and not counts_on_curve:
            result = self._sampled_quantiles(probabilities)
        else:
            result = self.rate * self.curve.at_each(normal_scores(probabilities)).exp()
            check_finite("prediction interval", result.amax(0), self.grid)
            if self.observed:
                result = self._observed_quantiles(probabilities, result)
        check_finite("prediction interval", result.amax(0), self.grid)
        return result

    def _sampled_quantiles(self, probabilities: Sequence[float]) -> Tensor:
        wanted, known = (quantile_ranks(levels, self.paths) for levels in (probabilities, _CURVE_LEVELS))
        if "_sampled_knots" in vars(self) and not self._counts_deaths and set(wanted) <= set(known):
            return self._sampled_knots[[known.index(rank) for rank in wanted]].exp()  # spares a pass over the paths
        with torch.no_grad():
            years = self.simulate_logs(self.paths, self.seed)
            if self._counts_deaths:
                years = as_observed(years, self._exposure_for(None), self.seed)
            return torch.stack([sample_quantiles(year, probabilities).exp() for year in years], -1)

    def _observed_quantiles(self, probabilities: Sequence[float], underlying: Tensor) -> Tensor:
        """Without an exposure, nothing is counted."""
        if self.curve.observed_offsets is not None:
            return self.curve.observed_rates(probabilities, self.rate, self.exposure)
        if self.exposure is None:
            return underlying
        deaths = torch.stack([self.deaths().quantile(probability) for probability in probabilities])
        return torch.where(self.exposure > 0, deaths.to(underlying) / self.exposure, underlying)

    @cached_property
    def curve(self) -> QuantileCurve:
        """The quantiles of the underlying log rates: exact if the model gives them, and else those of the paths."""
        if self.quantile_curve is not None:
            return self.quantile_curve
        if self.log_std is not None:
            return QuantileCurve.normal(self.log_std)
        scores = self.rate.new_tensor(normal_scores(_CURVE_LEVELS))
        return QuantileCurve(scores, self._sampled_knots - self.rate.detach().log())

    @cached_property
    def _sampled_knots(self) -> Tensor:
        """The log rates [knot, population, age, year] of the paths at the levels of the `curve`."""
        with torch.no_grad():
            years = [sample_quantiles(year, _CURVE_LEVELS) for year in self.simulate_logs(self.paths, self.seed)]
            return torch.stack(years, -1)

    def deaths(self, exposure: Tensor | float | None = None) -> DeathDistribution:
        """The distribution of the deaths in each cell.

        Args:
            exposure: Person-years that broadcast to [population, age, year]; by default the forecast's.
        """
        return DeathDistribution(self.rate * self._exposure_for(exposure), self.curve)

    def sample_deaths(self, paths: PathCount, seed: int = 0, exposure: Tensor | float | None = None) -> Tensor:
        """Deaths [path, population, age, year], counted on top of the rates of `sample`.

        Args:
            paths: The number of sampled paths.
            seed: The seed of the paths and of the counts.
            exposure: Person-years that broadcast to [population, age, year]; by default the forecast's.
        """
        return poisson(self.sample(paths, seed) * self._exposure_for(exposure), stream(seed, "deaths"))

    def for_observed(self, exposure: Tensor | float | None = None) -> Self:
        """With bounds for the rates that will be observed.

        Args:
            exposure: Person-years that broadcast to [population, age, year]; by default the forecast's.
        """
        curve = self.quantile_curve
        if curve is not None and exposure is not None:
            curve = replace(curve, observed_offsets=None)
        return replace(self, observed=True, exposure=self._exposure_for(exposure), quantile_curve=curve)

    def for_underlying(self) -> Self:
        """With bounds for the underlying rates, without the chance in the number of deaths."""
        return replace(self, observed=False) if self.observed else self

    def _exposure_for(self, given: Tensor | float | None) -> Tensor:
        if given is None and self.exposure is None:
            raise MortorchError("this forecast comes from rates alone; give the exposure at which to count deaths")
        return exposure_like(self.rate, self.exposure if given is None else given)

    def simulate(self, paths: PathCount, seed: int = 0) -> Iterator[Tensor]:
        """Sampled rates [path, population, age], one year at a time to bound memory.

        Args:
            paths: The number of sampled paths.
            seed: The seed of the paths.
        """
        return (log_rate.exp() for log_rate in self.simulate_logs(paths, seed))

    @checked()
    def simulate_logs(self, paths: PathCount, seed: int = 0) -> Iterator[Tensor]:
        """Sampled log rates [path, population, age], one year at a time.

        Args:
            paths: The number of sampled paths.
            seed: The seed of the paths.
        """
        if self.sampler is None:
            raise MortorchError("this forecast has no intervals or paths; fit it with intervals")
        check_paths(paths, self.rate[..., 0].numel())
        if paths < PATHS_TO_JUDGE:
            return self.sampler(paths, seed)
        return watched(self.sampler(paths, seed), self.rate, self.place)

    @checked()
    def sample(self, paths: PathCount, seed: int = 0) -> Tensor:
        """Sampled rates [path, population, age, year].

        Args:
            paths: The number of sampled paths.
            seed: The seed of the paths.
        """
        check_paths(paths, self.rate.numel())
        return torch.stack(list(self.simulate(paths, seed)), -1)

    @checked()
    def select(
        self,
        populations: str | Sequence[str] | None = None,
        countries: str | Sequence[str] | None = None,
        sexes: str | Sequence[str] | None = None,
        ages: Range | None = None,
        years: Range | None = None,
    ) -> Self:
        """A part of the forecast, with the same sampled paths. None keeps a whole axis.

        Args:
            populations: Their names, in the order that is wanted.
            countries: The countries whose populations are kept.
            sexes: The sexes whose populations are kept.
            ages: The first and the last age.
            years: The first and the last year.
        """
        grid, index = self.grid.locate(populations, countries, sexes, ages, years)
        if grid == self.grid:
            return self
        kept = set(grid.populations)
        return replace(
            self,
            grid=grid,
            rate=self.rate[index],
            jump_off=tuple(self.jump_off[row] for row in index[0]),
            log_std=None if self.log_std is None else self.log_std[index],
            sampler=self.sampler and cut(self.sampler, *index),
            variances={name: variance[index] for name, variance in self.variances.items()},
            quantile_curve=self.quantile_curve and self.quantile_curve.select(index),
            exposure=None if self.exposure is None else self._exposure_for(None)[index],
            checks=tuple(check for check in self.checks if check.population in kept),
        )

    @checked()
    def scaled(self, factor: ByCell) -> Self:
        """With the projected rates times a factor, in the centre and in every path.

        Args:
            factor: 0.8 lowers the rates by 20%. It is a number, a tensor that broadcasts to [population, age, year], or
                a table by age, year, sex or population. What a table leaves out keeps its rates.
        """
        return self._steered(steering.scale(factor, self.grid, self.rate))

    @checked()
    def with_long_term_rate(self, rate: ByCell, years: Natural, taper: Range | None = None) -> Self:
        """With yearly improvements that pass smoothly from the model's into a rate of your own.

        The first projected year stays as it is. The paths keep their distance from the centre.

        Args:
            rate: The yearly fall of the death rates in the long term; 0.015 is 1.5%. It may vary as a factor of
                `scaled` does.
            years: The years from the jump-off until the improvements equal that rate.
            taper: The ages between which the rate falls linearly to 0, such as (85, 110).
        """
        return self._steered(steering.long_term_rate(rate, years, taper, self.grid, self.rate, self.lead))

    @checked()
    def with_improvements(self, improvement: ByCell) -> Self:
        """A scenario: the model's level at the jump-off, with yearly improvements of your own from the first year on.

        Args:
            improvement: The yearly fall of the death rates; 0.02 is 2%. It may vary as a factor of `scaled` does.
        """
        return self._steered(steering.improvements(improvement, self.grid, self.rate, self.lead))

    def _steered(self, steer: steering.Steering) -> Self:
        log_factor = steer.log_factor * self.projected
        sampler = self.sampler and shifted(self.sampler, log_factor)
        transforms = (*self.transforms, steer.transform)
        return replace(self, rate=self.rate * log_factor.exp(), sampler=sampler, transforms=transforms)

    @checked()
    def pool(self, groups: Groups | None = None, exposure: Tensor | float | None = None) -> Self:
        """The rates of sums of populations, in the centre and path by path.

        Each part counts by its exposure. Causes of death that share an exposure count it once, so their rates add up.

        Args:
            groups: "regions", "sexes", "causes", or the populations that are summed by the name of their sum. By
                default the causes are summed if there are any, and else the regions.
            exposure: Person-years that broadcast to [population, age, year]; by default the forecast's.
        """
        sums = Sums.of(groups, self.grid, self._known_exposure(exposure), self.rate)
        if self.independence and self.sampler and sums.adds_unreconciled(self.transforms):
            warn(f"the parts' paths are independent, so their sum's intervals are too narrow; {self.independence}")
        sampler = sums.of_paths(self.simulate)
        pooled = self.derived(sums.transform, sums.of_cells(self.rate), sampler, sums.grid, sums.parts)
        return replace(pooled, exposure=sums.exposure, observed=self._counts_deaths)

    @checked()
    def reconciled(
        self, whole: "Forecast", groups: Groups | None = None, exposure: Tensor | float | None = None
    ) -> Self:
        """Scaled so that its populations sum to a forecast of their whole, in the centre and in every path.

        In each cell, all parts of a whole get the same factor. So they keep their ratios to each other, and take their
        common level and its uncertainty from the whole. A year is left as it is while a part still has data in it.
        A population with the name of a whole gets that forecast.

        Args:
            whole: The forecast of the sums, such as that of a nation or of all causes.
            groups: As in `pool`, named as the populations of `whole`. By default, a whole has as parts its causes, or
                else the populations of its sex.
            exposure: Person-years that broadcast to [population, age, year]; by default the forecast's.
        """
        exposure = self._known_exposure(exposure)
        sums = Sums.of(groups or parts_of(whole.grid, self.grid), self.grid, exposure, self.rate)
        whole = whole.select(**covering(sums, whole.grid))
        if (self.sampler is None) != (whole.sampler is None):
            warn("the reconciled forecast has no intervals, since only one of the parts and the whole has paths")
        rate = sums.matched_cells(self.rate, whole.rate, self.jump_off)
        sampler = whole.sampler and sums.matched_paths(self.simulate_logs, whole.simulate_logs, self.jump_off)
        matched = self.derived(sums.reconciliation, rate, sampler)
        return replace(matched, exposure=exposure, observed=self._counts_deaths, independence=whole.independence)

    def _known_exposure(self, given: Tensor | float | None) -> Tensor | None:
        return None if given is None and self.exposure is None else self._exposure_for(given)

    def derived(
        self,
        transform: Transform,
        rate: Tensor,
        sampler: Sampler | None,
        grid: Grid | None = None,
        parts: Sequence[Sequence[int]] | None = None,
    ) -> Self:
        """A forecast that is computed from this one. Its bounds are those of its paths, if this one has any.

        Args:
            transform: What was done, for its `transforms`.
            rate: Its central rates.
            sampler: Its paths.
            grid: Its populations, ages and years; by default these.
            parts: For each of its populations, the positions of those from which it is made; by default its own.
        """
        parts = parts or [[row] for row in range(len(self.populations))]
        unused = set(self.populations) - {self.populations[row] for rows in parts for row in rows}
        return replace(
            self,
            grid=grid or self.grid,
            rate=rate,
            jump_off=tuple(max(self.jump_off[row] for row in rows) for rows in parts),
            sampler=self.sampler and sampler,
            log_std=None,
            quantile_curve=None,
            variances={},
            exposure=None,
            observed=False,
            checks=tuple(check for check in self.checks if check.population not in unused),
            transforms=(*self.transforms, transform),
        )

    def to_frame(self) -> pd.DataFrame:
        """Columns population, age, year, rate and, if there are intervals, lower and upper."""
        bounds = {"lower": self.lower, "upper": self.upper} if self.has_intervals else {}
        return self.grid.to_frame(self.projected, rate=self.rate, **bounds)

    def warn_of_absurd(self, what: str, rate: Tensor) -> None:
        """Warns of projected death rates that no population has.

        Args:
            what: What the warning calls the rates.
            rate: The rates [population, age, year].
        """
        warn_of_absurd_rates(what, rate * self.projected, self.place)
