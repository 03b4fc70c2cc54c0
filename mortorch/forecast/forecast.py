"""The result of every model, classical or neural."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, AtMost, Count, Share, checked
from mortorch._utils.randomness import poisson, stream
from mortorch.data.grid import Grid, OnGrid, Range
from mortorch.errors import MortorchError, counted, described, listing, warn
from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores

Sampler = Callable[[int, int], Iterator[Tensor]]
"""Takes a number of paths and a seed; yields log rates [path, population, age] year by year."""
PathCount = Annotated[int, AtLeast(1), AtMost(limits.PATHS)]

_ABSURD_RATE = 10  # rates above 1 do occur at the oldest ages
_ENOUGH_EXPOSURE = 10
_CURVE_LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)
_UNSTABLE = "the model is unstable on these data; try more years, fewer ages, a shorter horizon or a simpler model"


@checked()
@dataclass(frozen=True, eq=False, repr=False)
class Forecast(OnGrid):
    """Central death rates [population, age, year], with quantiles and sampled paths.

    Paths are of underlying rates. So are their quantiles, which follow `quantile_curve` if there is
    one, are log-normal if `log_std` is given, and otherwise come from `paths` sampled paths.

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

    def __post_init__(self) -> None:
        self._check_finite("forecast", self.rate)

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
        if self._sampled_only:
            result = self._sampled_quantiles(probabilities)
        else:
            result = self.rate * self.curve.at_each(normal_scores(probabilities)).exp()
            self._check_finite("prediction interval", result.amax(0))
            if self.observed:
                result = self._observed_quantiles(probabilities, result)
        self._check_finite("prediction interval", result.amax(0))
        return result

    def _sampled_quantiles(self, probabilities: Sequence[float]) -> Tensor:
        wanted, known = (_ranks(levels, self.paths) for levels in (probabilities, _CURVE_LEVELS))
        if "_sampled_knots" in vars(self) and not self._counts_deaths and set(wanted) <= set(known):
            return self._sampled_knots[[known.index(rank) for rank in wanted]].exp()  # spares a pass over the paths
        with torch.no_grad():
            years = self.simulate_logs(self.paths, self.seed)
            if self._counts_deaths:
                counts, exposures = stream(self.seed, "deaths"), self._exposure_for(None).unbind(-1)
                years = (
                    with_poisson_noise(log_rate, size, counts) for log_rate, size in zip(years, exposures, strict=False)
                )
            return torch.stack([sample_quantiles(year, probabilities).exp() for year in years], -1)

    def _observed_quantiles(self, probabilities: Sequence[float], underlying: Tensor) -> Tensor:
        """Without an exposure, nothing is counted."""
        if (learned := self.curve.observed_offsets) is not None:
            rates = self.rate * QuantileCurve(self.curve.scores, learned).at_each(normal_scores(probabilities)).exp()
            if self.exposure is None:
                return rates
            # The head has learned a cell without deaths as half a death.
            return rates * ((rates * self.exposure >= 1) | (rates >= self.rate) | (self.exposure == 0))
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
        try:  # lists and arrays of any depth are welcome, so no annotation can say what is right
            exposure = torch.as_tensor(self.exposure if given is None else given, device=self.rate.device).to(self.rate)
        except (TypeError, ValueError, RuntimeError) as error:
            raise MortorchError(f"exposure must be a number or a tensor, not {described(given)}") from error
        if not (exposure.isfinite() & (exposure >= 0)).all():
            raise MortorchError("an exposure must be finite and not negative")
        try:
            return exposure.expand(self.grid.shape)
        except RuntimeError:
            raise MortorchError(
                f"an exposure of shape {tuple(exposure.shape)} does not fit [population, age, year] = {self.grid.shape}"
            ) from None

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
        self._check_paths(paths, self.rate[..., 0].numel())
        return self.sampler(paths, seed)

    @checked()
    def sample(self, paths: PathCount, seed: int = 0) -> Tensor:
        """Sampled rates [path, population, age, year].

        Args:
            paths: The number of sampled paths.
            seed: The seed of the paths.
        """
        self._check_paths(paths, self.rate.numel())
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
        rows, age_span, year_span = index
        whole = self.sampler

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            assert whole is not None
            for step, log_rate in zip(range(year_span.stop), whole(paths, seed), strict=False):
                if step >= year_span.start:
                    yield log_rate[:, rows, age_span]

        kept = set(grid.populations)
        return replace(
            self,
            grid=grid,
            rate=self.rate[index],
            jump_off=tuple(self.jump_off[row] for row in rows),
            log_std=None if self.log_std is None else self.log_std[index],
            sampler=None if whole is None else sampler,
            variances={name: variance[index] for name, variance in self.variances.items()},
            quantile_curve=self.quantile_curve and self.quantile_curve.select(index),
            exposure=None if self.exposure is None else self._exposure_for(None)[index],
            checks=tuple(check for check in self.checks if check.population in kept),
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
        absurd = (rate > _ABSURD_RATE) & self.projected
        if absurd.any():
            cells = f"{counted(int(absurd.sum()), 'cell')} (first: {self.place(absurd)})"
            warn(f"the {what} exceeds a death rate of {_ABSURD_RATE} in {cells}: {_UNSTABLE}")

    def _check_paths(self, paths: int, cells: int) -> None:
        remedy = "; use fewer paths or populations"
        limits.check_limit("paths times cells", paths * cells, limits.SIMULATED_CELLS, remedy)

    def _check_finite(self, what: str, rate: Tensor) -> None:
        broken = ~rate.isfinite().flatten(1).all(1)
        if broken.any():
            names = listing(self.populations[row] for row in broken.nonzero().flatten().tolist())
            raise MortorchError(f"the {what} of {names} is not finite: {_UNSTABLE}")


def sample_quantiles(draws: Tensor, probabilities: Sequence[float]) -> Tensor:
    """Order statistics along the first axis. `torch.quantile` refuses large inputs.

    Args:
        draws: The sample, [draw, ...].
        probabilities: Those of the quantiles.

    Returns:
        The quantiles [probability, ...].
    """
    ranks = _ranks(probabilities, len(draws))
    along_last = draws.movedim(0, -1).contiguous()
    if len(ranks) > 2 and draws.device.type == "cpu" and not draws.requires_grad:
        # NumPy's vectorised sort is faster than several selections.
        return torch.from_numpy(np.sort(along_last.numpy())[..., [rank - 1 for rank in ranks]]).movedim(-1, 0)
    return torch.stack([along_last.kthvalue(rank).values for rank in ranks])


def _ranks(probabilities: Sequence[float], count: int) -> list[int]:
    return [min(max(round(probability * (count + 1)), 1), count) for probability in probabilities]


def with_poisson_noise(log_rate: Tensor, exposure: Tensor, generator: torch.Generator) -> Tensor:
    """The log of the rates that would be observed at this exposure; unchanged where there is none."""
    deaths = poisson((log_rate.clamp(max=10).exp() * exposure), generator)
    return torch.where(exposure > 0, (deaths / exposure).log(), log_rate)
