"""What every time-series model of period and cohort indices takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd
import torch
from torch import Generator, Tensor

from mortorch._utils.storable import Storable
from mortorch.errors import MortorchError, counted


@dataclass(frozen=True, eq=False)
class Series:
    """Indices [batch, series, time] on evenly spaced `years`, with `observed` [series, time].

    The batch axis holds bootstrap replicates. Series with the same `owners` entry belong to the
    same population, or group of populations.
    """

    values: Tensor
    observed: Tensor
    years: tuple[int, ...]
    names: tuple[str, ...]
    owners: tuple[str, ...]

    @classmethod
    def of(cls, values: Tensor, first_year: int = 0) -> Self:
        """From [time] or [series, time], with NaN where unobserved."""
        values = torch.atleast_2d(values).double()
        names = tuple(f"series {row + 1}" for row in range(len(values)))
        years = tuple(range(first_year, first_year + values.shape[1]))
        return cls(values.nan_to_num()[None], ~values.isnan(), years, names, names)

    @cached_property
    def time(self) -> Tensor:
        return torch.arange(len(self.years), device=self.values.device)

    @cached_property
    def last(self) -> Tensor:
        """Position of each series' last observation."""
        return (self.observed * self.time).amax(1)

    @property
    def start(self) -> int:
        """The first position that some series has to project."""
        return int(self.last.min()) + 1

    def lead(self, steps: int) -> Tensor:
        """[series, window]: periods since the last observation, over the window of a projection."""
        window = torch.arange(self.start, len(self.years) + steps, device=self.values.device)
        return window - self.last[:, None]

    def at(self, positions: Tensor) -> Tensor:
        """The values at [series, n] positions."""
        return self.values.gather(2, positions.expand(len(self.values), -1, -1))

    def increments(self) -> tuple[Tensor, Tensor]:
        """The change since the previous observation, and the periods between; 0 where there is none."""
        previous = torch.where(self.observed, self.time, -1).cummax(1).values[:, :-1]
        gaps = (self.time[1:] - previous) * (self.observed[:, 1:] & (previous >= 0))
        return (self.values[..., 1:] - self.at(previous.clamp(min=0))) * (gaps > 0), gaps.to(self.values)

    def require(self, count: int, who: str) -> None:
        for name, held in zip(self.names, self.observed.sum(1).tolist(), strict=True):
            if held < count:
                raise MortorchError(f"{who} needs at least {counted(count, 'period')}, but {name} has {held}")

    def rows(self, rows: list[int]) -> Self:
        names, owners = (tuple(labels[row] for row in rows) for labels in (self.names, self.owners))
        return replace(self, values=self.values[:, rows], observed=self.observed[rows], names=names, owners=owners)

    def continued(self, future: Tensor, steps: int) -> Tensor:
        """Puts [..., batch, series, lead - 1] on the window, after each series' known values."""
        lead = self.lead(steps)
        known = self.at((self.last[:, None] + lead).clamp(max=len(self.years) - 1))
        projected = future.gather(-1, (lead - 1).clamp(min=0).expand(*future.shape[:-1], -1))
        return torch.where(lead > 0, projected, known)


class Process:
    """A fitted time-series model.

    Results cover the window from `series.start` to `steps` periods after the series' common time
    axis, so series that end in different years share a calendar.
    """

    series: Series

    def central(self, steps: int) -> Tensor:
        """The central projection [batch, series, window]."""
        raise NotImplementedError

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        """Paths [path, batch, series, window], with process noise and the error of the drift."""
        raise NotImplementedError

    def covariance(self, steps: int, first: Tensor, second: Tensor, process: bool, drift: bool) -> Tensor | None:
        """[batch, pair, window] for pairs of series, or None unless the process is Gaussian."""
        return None

    def with_spread_of(self, original: Self) -> Self:
        """For bootstrap replicates. They add noise to indices that already hold it, which inflates their volatility."""
        return self

    @property
    def exact_gradient(self) -> bool:
        """Whether the projection's gradient in the series includes the change of all estimated parameters."""
        return True

    def estimates(self) -> dict[str, Tensor]:
        """Parameters and statistics by name, each [batch, series]."""
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        columns = {name: values[0].detach().cpu().numpy() for name, values in self.estimates().items()}
        return {"dynamics": pd.DataFrame({"series": self.series.names, **columns})}


@dataclass(frozen=True)
class Dynamics(Storable):
    """A description of a time-series model."""

    @property
    def treats_shocks(self) -> bool:
        return False

    @property
    def ignored_years(self) -> Sequence[int]:
        """Years that must not reach the fit of the mortality model either."""
        return ()

    def fit(self, series: Series) -> Process:
        """Estimates the time-series model from the fitted indices."""
        raise NotImplementedError
