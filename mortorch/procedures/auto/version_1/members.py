"""What `Auto` has learned, and what each of its members forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import counted
from mortorch.models.neural.anchored.network import Anchored
from mortorch.models.neural.parts.windows import lacking_history
from mortorch.procedures.auto.version_1.gated_trend import HORIZON_YEARS, GatedTrend
from mortorch.procedures.auto.version_1.peer_populations import Peers
from mortorch.procedures.auto.version_1.trend_signals import Signals, signals_of
from mortorch.uncertainty.error_field import ErrorField

OLDEST_ANCHORED_AGE = 100
# Chosen on the origins 1979, 1989 and 1999. The anchored network is at its best at old ages.
_WEIGHT_AGES, _ANCHORED_WEIGHTS = (45, 65), (0.3, 0.5)
_DISAGREEMENT_SHARE = 0.5  # of the squared gap between the members, which adds to the variance
# Factors on the standard deviation, which even out the coverage of the age bands at the same origins.
_SPREAD_AGES, _SPREADS = (10, 20, 40, 55, 70, 85, 95), (1.0, 1.06, 1.06, 1.0, 0.92, 0.92, 1.0)
_LATER_VARIANCE_POWER = 1.5  # of the lead; between a random walk and an error in its drift
_MERGING_YEARS = 15
_LEAST_IMPROVEMENT = 0.002
_SLOPE_WIDTH = 10.0


class Outlook(NamedTuple):
    """Log rates, their variance, and the member's share of the forecast, all [population, age, lead]."""

    log_rate: Tensor
    variance: Tensor
    weight: Tensor


class Outlooks(NamedTuple):
    """Both members' outlooks, so many `years` [lead] ahead. The gated one is the `trend` plus the `corrections`."""

    gated_trend: Outlook
    anchored: Outlook
    trend: Tensor
    corrections: dict[str, Tensor]
    years: Tensor


@dataclass(frozen=True, eq=False)
class Members(Storable):
    """The two networks, the summary of the populations that they learned from, and the correlations of errors."""

    gated: GatedTrend
    anchored: Anchored | None
    peers: Peers
    field: ErrorField
    last_year: int

    @property
    def module(self) -> nn.ModuleDict:
        return nn.ModuleDict({"gated_trend": self.gated} | ({"anchored": self.anchored} if self.anchored else {}))

    def outlooks(self, data: MortalityData, leads: int) -> Outlooks:
        """From each population's last year, for at most the leads that the members have learned."""
        history = History.of(data)
        leads = min(leads, history.periods(HORIZON_YEARS))
        years = data.deaths.new_tensor(range(1, leads + 1)) * data.grid.year_step
        trend, corrections, variance = self._gated_parts(history, data.last_observed, years)
        gated = Outlook(trend + sum(corrections.values()), variance, torch.ones_like(trend))
        anchored = self._anchored_outlook(data, gated)
        return Outlooks(gated._replace(weight=1 - anchored.weight), anchored, trend, corrections, years)

    def _gated_parts(self, history: History, ends: Tensor, years: Tensor) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """The smoothed trend, its corrections by kind, and the variance, all [population, age, lead]."""
        origins, origin_of_row = ends.unique(return_inverse=True)
        rows = torch.arange(len(origin_of_row), device=origins.device)
        signals = Signals(
            *(signal[rows, :, origin_of_row] for signal in signals_of(history, self.peers, origins, years))
        )
        gated, trend = self.gated.on_device(years.device), signals.trend(years)
        flat = Signals(*(signal.flatten(0, 1).expand(gated.size, -1, *signal.shape[2:]) for signal in signals))
        corrections, variance = gated.corrections(flat, years.float())
        means = {name: correction.mean(0).view_as(trend).double() for name, correction in corrections.items()}
        return trend, means, variance.mean(0).view_as(trend).double()

    def without_anchored(self, data: MortalityData) -> dict[str, str]:
        """Why the anchored network cannot forecast a population, by its name."""
        if self.anchored is None:
            return dict.fromkeys(data.populations, "the training data did not suit it")
        if not has_single_years(data):
            return dict.fromkeys(data.populations, "it needs single ages and years")
        if self.anchored_ages(data) is None:
            return dict.fromkeys(data.populations, "it knows none of these ages")
        years = self.anchored.least_history
        return dict.fromkeys(lacking_history(data, years), f"it needs the last {counted(years, 'year')} without a gap")

    def anchored_ages(self, data: MortalityData) -> tuple[int, int] | None:
        assert self.anchored is not None
        shared = sorted(set(closed_ages(data)) & set(self.anchored.facts["ages"]))
        return (shared[0], shared[-1]) if shared else None

    def _anchored_outlook(self, data: MortalityData, gated: Outlook) -> Outlook:
        """Where it has no weight, it repeats the other member."""
        left_out = self.without_anchored(data)
        names = [name for name in data.populations if name not in left_out]
        if self.anchored is None or not names:
            return gated._replace(weight=torch.zeros_like(gated.weight))
        part = data.select(names, ages=self.anchored_ages(data))
        network, leads = self.anchored.on_device(gated.weight.device), gated.weight.shape[-1]
        log_rate, variance, weight = gated.log_rate.clone(), gated.variance.clone(), torch.zeros_like(gated.weight)
        first = data.ages.index(part.ages[0])
        cells = [data.populations.index(name) for name in names], slice(first, first + len(part.ages))
        log_rate[cells], variance[cells] = (
            by_member.mean(0).double() for by_member in network.project_with_variance(part, leads)
        )
        weight[cells] = weight.new_tensor(np.interp(part.ages, _WEIGHT_AGES, _ANCHORED_WEIGHTS))[:, None]
        return Outlook(log_rate, variance, weight)

    def combined(self, data: MortalityData, leads: int) -> tuple[Tensor, Tensor]:
        """Log rates and their variance [population, age, lead], for any number of leads."""
        gated, anchored, *_ = self.outlooks(data, leads)
        log_rate = torch.lerp(gated.log_rate, anchored.log_rate, anchored.weight)
        variance = torch.lerp(gated.variance, anchored.variance, anchored.weight)
        variance = variance + _DISAGREEMENT_SHARE * (gated.log_rate - anchored.log_rate) ** 2
        variance = variance * variance.new_tensor(np.interp(data.grid.mid_ages, _SPREAD_AGES, _SPREADS))[:, None] ** 2
        learned, step = log_rate.shape[-1], data.grid.year_step
        if learned == leads:
            return log_rate, variance
        later = log_rate.new_tensor(range(1, leads - learned + 1)) * step
        ages, middle = log_rate.new_tensor(data.grid.mid_ages), (learned - 1) // 2
        last_slope = (log_rate[..., -1] - log_rate[..., middle]) / max((learned - 1 - middle) * step, 1)
        change = later_change(last_slope, common_slope(self.peers.long_slopes(ages), ages), later)
        growth = (1 + later / (learned * step)) ** _LATER_VARIANCE_POWER
        return torch.cat([log_rate, log_rate[..., -1:] + change], -1), torch.cat(
            [variance, variance[..., -1:] * growth], -1
        )


def common_slope(slopes: Tensor, ages: Tensor) -> Tensor:
    """One long-run slope [age] for all, from the peers' slopes [sex, age]. It is smooth, and always an improvement."""
    kernel = torch.softmax(-(((ages[:, None] - ages) / _SLOPE_WIDTH) ** 2) / 2, 1)
    slope, centre = slopes.mean(0), kernel @ ages
    # A local line, since a local mean would lend the oldest ages the faster improvement of younger ones.
    apart = ages - centre[:, None]
    tilt = (kernel * apart) @ slope / ((kernel * apart**2).sum(1) + 1)
    return (kernel @ slope + tilt * (ages - centre)).clamp(max=-_LEAST_IMPROVEMENT)


def later_change(own: Tensor, common: Tensor, years: Tensor) -> Tensor:
    """The change [population, age, lead] over so many years, while the `own` slope fades into the `common` one."""
    fading = -_MERGING_YEARS * torch.expm1(-years / _MERGING_YEARS)
    return common[:, None] * years + (own - common)[..., None] * fading


def has_single_years(data: MortalityData) -> bool:
    return data.grid.year_step == 1 and set(data.grid.age_widths) <= {1, None}


def closed_ages(data: MortalityData) -> tuple[int, ...]:
    """Without an open group."""
    return data.ages if data.grid.last_age is not None else data.ages[:-1]
