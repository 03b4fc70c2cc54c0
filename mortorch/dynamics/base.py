"""What every time-series model of period and cohort indices takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import pandas as pd
import torch
from torch import Generator, Tensor

from mortorch._utils.storable import Storable
from mortorch.dynamics.block_correlation import BlockCorrelation
from mortorch.errors import MortorchError, counted


@dataclass(frozen=True, eq=False)
class Series:
    """Period or cohort indices on a common time axis.

    Args:
        values: The indices [batch, series, time], finite everywhere. The batch axis holds bootstrap replicates.
        observed: Which values [series, time] count.
        years: The evenly spaced years of the time axis.
        names: A name for each series.
        owners: For each series, the population or the group of populations that it belongs to.
    """

    values: Tensor
    observed: Tensor
    years: tuple[int, ...]
    names: tuple[str, ...]
    owners: tuple[str, ...]

    @classmethod
    def of(cls, values: Tensor, first_year: int = 0) -> Self:
        """Series of consecutive years from a plain tensor, each of a population of its own.

        Args:
            values: [time] or [series, time], with NaN where unobserved.
            first_year: The year of the first value.
        """
        values = torch.atleast_2d(values).double()
        names = tuple(f"series {row + 1}" for row in range(len(values)))
        years = tuple(range(first_year, first_year + values.shape[1]))
        return cls(values.nan_to_num()[None], ~values.isnan(), years, names, names)

    @cached_property
    def time(self) -> Tensor:
        """The positions 0, 1, ... on the time axis."""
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
        """The periods since each series' last observation [series, window], over the window of a projection.

        Args:
            steps: The number of periods to project beyond the series' common time axis.
        """
        window = torch.arange(self.start, len(self.years) + steps, device=self.values.device)
        return window - self.last[:, None]

    def at(self, positions: Tensor) -> Tensor:
        """The values [batch, series, n] at some positions.

        Args:
            positions: Positions [series, n] on the time axis.
        """
        return self.values.gather(2, positions.expand(len(self.values), -1, -1))

    def increments(self) -> tuple[Tensor, Tensor]:
        """The steps from one observation to the next.

        Returns:
            The change since the previous observation [batch, series, time - 1], and the periods between the two
            [series, time - 1]. Both are 0 where there is no step.
        """
        previous = torch.where(self.observed, self.time, -1).cummax(1).values[:, :-1]
        gaps = (self.time[1:] - previous) * (self.observed[:, 1:] & (previous >= 0))
        return (self.values[..., 1:] - self.at(previous.clamp(min=0))) * (gaps > 0), gaps.to(self.values)

    def require(self, count: int, who: str) -> None:
        """Raises a `MortorchError` if a series is too short.

        Args:
            count: The fewest observed periods that will do.
            who: What needs them, for the message, such as "a random walk".
        """
        for name, held in zip(self.names, self.observed.sum(1).tolist(), strict=True):
            if held < count:
                raise MortorchError(f"{who} needs at least {counted(count, 'period')}, but {name} has {held}")

    def rows(self, rows: list[int]) -> Self:
        """Some of the series.

        Args:
            rows: Their positions on the series axis.
        """
        names, owners = (tuple(labels[row] for row in rows) for labels in (self.names, self.owners))
        return replace(self, values=self.values[:, rows], observed=self.observed[rows], names=names, owners=owners)

    def continued(self, future: Tensor, steps: int) -> Tensor:
        """Puts projections on the window, after each series' known values.

        Args:
            future: [..., batch, series, lead - 1], counted from each series' last observation.
            steps: The number of periods to project beyond the series' common time axis.

        Returns:
            Values [..., batch, series, window].
        """
        lead = self.lead(steps)
        known = self.at((self.last[:, None] + lead).clamp(max=len(self.years) - 1))
        projected = future.gather(-1, (lead - 1).clamp(min=0).expand(*future.shape[:-1], -1))
        return torch.where(lead > 0, projected, known)


class _NoneUnlessSet:
    """An attribute that is None until an object sets it.

    A plain `= None` would become the default of a subclass's dataclass field, and no required field could follow that.
    """

    def __get__(self, instance: object, owner: type) -> None:
        if instance is None:
            raise AttributeError("only objects have this attribute")


class Process:
    """A fitted time-series model.

    Results cover the window from `series.start` to `steps` periods after the series' common time
    axis, so series that end in different years share a calendar.

    Attributes:
        series: The indices that it was fitted to.
        correlation: The correlation [batch, series, series] of the innovations, or None if it states none.
    """

    series: Series
    correlation = cast(Tensor | None, _NoneUnlessSet())

    def central(self, steps: int) -> Tensor:
        """The central projection [batch, series, window].

        Args:
            steps: The number of periods to project beyond the series' common time axis.
        """
        raise NotImplementedError

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        """Random paths [path, batch, series, window].

        Args:
            steps: The number of periods to project beyond the series' common time axis.
            paths: The number of paths for each entry of the batch.
            generator: The source of the random numbers.
            process: Whether the noise of future periods is included.
            drift: Whether the error of the estimated drift is included.
        """
        raise NotImplementedError

    def covariance(self, steps: int, first: Tensor, second: Tensor, process: bool, drift: bool) -> Tensor | None:
        """The covariance of the projections of pairs of series.

        Args:
            steps: The number of periods to project beyond the series' common time axis.
            first: The position [pair] of each pair's first series.
            second: The position [pair] of its second series.
            process: Whether the noise of future periods is included.
            drift: Whether the error of the estimated drift is included.

        Returns:
            Covariances [batch, pair, window], or None unless the process is Gaussian.
        """
        return None

    def with_spread_of(self, original: Self) -> Self:
        """This process of bootstrap replicates, with the volatility of the original fit.

        Replicates add noise to indices that already hold it, which inflates their volatility.

        Args:
            original: The same dynamics, fitted to the indices of the data themselves.
        """
        return self

    @property
    def exact_gradient(self) -> bool:
        """Whether the projection's gradient in the series includes the change of all estimated parameters."""
        return True

    @property
    def links_owners(self) -> bool:
        """Whether the innovations of different populations, or groups of them, are correlated."""
        correlation = self.correlation
        return correlation is not None and BlockCorrelation.whole(correlation).links_different(self.series.owners)

    def estimates(self) -> dict[str, Tensor]:
        """Parameters and statistics by name, each [batch, series]."""
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Tables by name. `dynamics` has the estimates of the batch's first entry, with a row for each series."""
        columns = {name: values[0].detach().cpu().numpy() for name, values in self.estimates().items()}
        return {"dynamics": pd.DataFrame({"series": self.series.names, **columns})}


@dataclass(frozen=True)
class Dynamics(Storable):
    """A description of a time-series model.

    Attributes:
        shock_parameters: The estimates that describe shocks, which `TwoWindow` takes from the long history.
        correlation: Which series have linked innovations, or None if the dynamics offer no such choice.
    """

    shock_parameters: ClassVar[tuple[str, ...]] = ()
    # Not annotated, which would put it first among the arguments of every subclass that has it.
    correlation = cast(str | None, _NoneUnlessSet())

    @property
    def treats_shocks(self) -> bool:
        """Whether shock years are removed or modelled, so that one at the jump-off needs no warning."""
        return False

    @property
    def estimates_drift(self) -> bool:
        """Whether a drift or mean is estimated whose error `intervals.drift` can add to the intervals."""
        return True

    @property
    def ignored_years(self) -> Sequence[int]:
        """Years that must not reach the fit of the mortality model either."""
        return ()

    def fit(self, series: Series) -> Process:
        """Estimates the time-series model.

        A predictor calls this with autograd on, and with the global generators seeded from the fit's seed. It calls
        it again after loading and for bootstrap replicates; `Learned` keeps its weights instead.

        Args:
            series: The fitted indices.
        """
        raise NotImplementedError
