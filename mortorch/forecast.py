"""The result of every model, classical or neural."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from mortorch import limits
from mortorch.data.grid import Grid, OnGrid, Range
from mortorch.errors import MortorchError, check_between, listing, warn
from mortorch.quantile_curve import QuantileCurve, normal_scores
from mortorch.randomness import poisson

Sampler = Callable[[int, int], Iterator[Tensor]]
"""Takes a number of paths and a seed; yields log rates [path, population, age] year by year."""

_ABSURD_RATE = 10  # rates above 1 do occur at the oldest ages
_UNSTABLE = "the model is unstable on these data; try more years, fewer ages, a shorter horizon or a simpler model"


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(OnGrid):
    """Central death rates [population, age, year], with quantiles and sampled paths.

    `rate` is the median forecast. Each population is projected from its own `jump_off` year; its
    cells up to that year hold fitted or observed rates and are left out of tables and scores.
    Quantiles follow `quantile_curve` if there is one, and `log_std` then only sums up its width.
    Otherwise they are log-normal if `log_std` is given, or else come from `paths` sampled paths.
    `variances` splits the variance of the log rates by source, where a model can. `trained_until`
    is the last year that the model has learned from.
    """

    grid: Grid
    rate: Tensor
    jump_off: tuple[int, ...]
    level: float = 0.95
    log_std: Tensor | None = None
    sampler: Sampler | None = None
    paths: int = 5000
    seed: int = 0
    variances: Mapping[str, Tensor] = field(default_factory=dict)
    trained_until: int | None = None
    quantile_curve: QuantileCurve | None = None

    def __post_init__(self) -> None:
        check_between("the interval level", self.level, 0, 1)
        self._check_finite("forecast", self.rate)

    def __repr__(self) -> str:
        kind = "simulated " if self.grid.simulated else ""
        return (
            f"Forecast({len(self.populations)} {kind}populations, ages {self.ages[0]} to "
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
        return (self.lead > 0).expand_as(self.rate)

    @property
    def has_intervals(self) -> bool:
        return any(source is not None for source in (self.quantile_curve, self.log_std, self.sampler))

    @property
    def lower(self) -> Tensor:
        return self._bounds[0]

    @property
    def upper(self) -> Tensor:
        return self._bounds[1]

    @cached_property
    def _bounds(self) -> Tensor:
        bounds = self.quantiles([(1 - self.level) / 2, (1 + self.level) / 2])
        self.warn_of_absurd("upper bound", bounds[1])
        return bounds

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """Rates [probability, population, age, year]."""
        for probability in probabilities:
            check_between("a probability", probability, 0, 1)
        scores = normal_scores(probabilities)
        if self.quantile_curve is not None:
            result = self.rate * self.quantile_curve.at_each(scores).exp()
        elif self.log_std is not None:
            result = torch.stack([self.rate * (score * self.log_std).exp() for score in scores])
        else:
            with torch.no_grad():
                years = self.simulate(self.paths, self.seed)
                result = torch.stack([sample_quantiles(year, probabilities) for year in years], -1)
        self._check_finite("prediction interval", result.amax(0))
        return result

    def simulate(self, paths: int, seed: int = 0) -> Iterator[Tensor]:
        """Sampled rates [path, population, age], one year at a time to bound memory."""
        return (log_rate.exp() for log_rate in self.simulate_logs(paths, seed))

    def simulate_logs(self, paths: int, seed: int = 0) -> Iterator[Tensor]:
        if self.sampler is None:
            raise MortorchError("this forecast has no intervals or paths; fit it with intervals")
        self._check_paths(paths, self.rate[..., 0].numel())
        return self.sampler(paths, seed)

    def sample(self, paths: int, seed: int = 0) -> Tensor:
        """Sampled rates [path, population, age, year]."""
        self._check_paths(paths, self.rate.numel())
        return torch.stack(list(self.simulate(paths, seed)), -1)

    def select(
        self,
        populations: Sequence[str] | None = None,
        countries: Sequence[str] | None = None,
        sexes: Sequence[str] | None = None,
        ages: Range | None = None,
        years: Range | None = None,
    ) -> Self:
        """A part of the forecast, with the same sampled paths."""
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

        return replace(
            self,
            grid=grid,
            rate=self.rate[index],
            jump_off=tuple(self.jump_off[row] for row in rows),
            log_std=None if self.log_std is None else self.log_std[index],
            sampler=None if whole is None else sampler,
            variances={name: variance[index] for name, variance in self.variances.items()},
            quantile_curve=self.quantile_curve and self.quantile_curve.select(index),
        )

    def to_frame(self) -> pd.DataFrame:
        """Columns population, age, year, rate and, if there are intervals, lower and upper."""
        bounds = {"lower": self.lower, "upper": self.upper} if self.has_intervals else {}
        return self.grid.to_frame(self.projected, rate=self.rate, **bounds)

    def warn_of_absurd(self, what: str, rate: Tensor) -> None:
        absurd = (rate > _ABSURD_RATE) & self.projected
        if absurd.any():
            cells = f"{int(absurd.sum())} cells (first: {self.place(absurd)})"
            warn(f"the {what} exceeds a death rate of {_ABSURD_RATE} in {cells}: {_UNSTABLE}")

    def _check_paths(self, paths: int, cells: int) -> None:
        limits.check_size("the number of paths", paths, limits.PATHS)
        remedy = "; use fewer paths or populations"
        limits.check_limit("paths times cells", paths * cells, limits.SIMULATED_CELLS, remedy)

    def _check_finite(self, what: str, rate: Tensor) -> None:
        broken = ~rate.isfinite().flatten(1).all(1)
        if broken.any():
            names = listing(self.populations[row] for row in broken.nonzero().flatten().tolist())
            raise MortorchError(f"the {what} of {names} is not finite: {_UNSTABLE}")


def sample_quantiles(draws: Tensor, probabilities: Sequence[float]) -> Tensor:
    """Order statistics along the first axis. `torch.quantile` refuses large inputs."""
    count = len(draws)
    ranks = [min(max(round(probability * (count + 1)), 1), count) for probability in probabilities]
    along_last = draws.movedim(0, -1).contiguous()
    return torch.stack([along_last.kthvalue(rank).values for rank in ranks])


def with_poisson_noise(log_rate: Tensor, exposure: Tensor, generator: torch.Generator) -> Tensor:
    """The log of the rates that would be observed at this exposure; unchanged where there is none."""
    deaths = poisson((log_rate.clamp(max=10).exp() * exposure), generator)
    return torch.where(exposure > 0, (deaths / exposure).log(), log_rate)
