"""Projects the indices of a factor model and turns them into log rates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch.dynamics import Dynamics, Process, Series
from mortorch.dynamics.fitting import TrainedDynamics, fit_dynamics
from mortorch.models.factor.structure import Structure, Values, lay_out


def series_by_role(structure: Structure, values: Values) -> dict[str, tuple[tuple[str, ...], Series]]:
    """For each role, the names of its indices and all of their series."""
    found = {}
    for role in dict.fromkeys(structure.effects[name].role for name in structure.free):
        if role is not None:
            names = tuple(name for name in structure.free if structure.effects[name].role == role)
            owners = [(name, label) for name in names for label in structure.effects[name].groups.labels]
            found[role] = (
                names,
                Series(
                    torch.cat([values[name] for name in names], -2),
                    torch.cat([structure.observed(name) for name in names]),
                    structure.labels(structure.effects[names[0]].axis),
                    tuple(label if len(names) == 1 else f"{label} {name}" for name, label in owners),
                    tuple(label for _, label in owners),
                ),
            )
    return found


def fit_processes(
    structure: Structure,
    values: Values,
    dynamics: Mapping[str, Dynamics],
    seed: int = 0,
    trained: list[TrainedDynamics] | None = None,
    originals: Mapping[tuple[str, ...], Process] | None = None,
) -> dict[tuple[str, ...], Process]:
    """One process per role, keyed by the names of its indices. `fit_dynamics` explains the last arguments."""
    trained, originals = [] if trained is None else trained, originals or {}
    return {
        names: fit_dynamics(dynamics[role], series, role, seed, trained, originals.get(names))
        for role, (names, series) in series_by_role(structure, values).items()
    }


@dataclass(frozen=True, eq=False)
class Projection:
    """A batch of parameter sets, projected over the years from position `start` to `steps` past the data."""

    structure: Structure
    values: Values
    processes: Mapping[tuple[str, ...], Process]
    start: int
    steps: int
    shift: Tensor | None = None  # [batch, population, age, 1], from the fitted to the chosen jump-off rates

    @property
    def length(self) -> int:
        return len(self.structure.grid.years) + self.steps - self.start

    def central(self) -> Tensor:
        """Log rates [batch, population, age, year]."""
        return self._log_rates(self._central_values, 0, self.length)

    def sample(self, paths: int, seed: int, process: bool, drift: bool) -> Iterator[Tensor]:
        """Log rates [path, population, age], year by year. Paths take the parameter sets in turn."""
        batch = len(next(iter(self.values.values())))
        repeats = -(-paths // batch)
        order = torch.randperm(repeats * batch, generator=stream(seed, "order"), device="cpu")[:paths]
        values = self._with_indices(
            {
                names: fitted.sample(self.steps, repeats, stream(seed, *names), process, drift)
                for names, fitted in self.processes.items()
            }
        )
        for year in range(self.length):
            log_rates = self._log_rates(values, year, 1)[..., 0]
            log_rates = log_rates.expand(repeats, *log_rates.shape[-3:]).flatten(0, 1)
            yield log_rates if repeats * batch == paths else log_rates[order]

    def _log_rates(self, values: Values, first: int, count: int) -> Tensor:
        structure = self.structure
        widths = {"year": count, "cohort": count + len(structure.grid.ages) - 1}
        now = {
            name: effect[..., first : first + width] if (width := widths.get(structure.effects[name].axis)) else effect
            for name, effect in values.items()
        }
        log_rates = structure.log_rates(now)
        log_rates = log_rates.expand(*log_rates.shape[:-1], count)
        for switch in structure.switches:
            # Guibert (5.2): from the level of the switching year on, one trend takes the place of the other.
            year = switch.position - self.start
            if year < first + count - 1:
                after = torch.arange(first, first + count, device=log_rates.device) > year
                change = (now[switch.trend] - values[switch.trend][..., year, None]) * after
                old, new = (values[switch.effect][..., row, :, None] * change[..., row, None, :] for row in switch[-2:])
                log_rates = log_rates.clone()
                log_rates[..., switch.population, :, :] += new - old
        return log_rates if self.shift is None else log_rates + self.shift

    def variance(self, process: bool, drift: bool) -> Tensor | None:
        """The variance of the log rates, if they are Gaussian."""
        structure, values = self.structure, self._central_values
        if structure.link != "log" or structure.switches:
            return None
        total = torch.zeros_like(self.central())
        for names, fitted in self.processes.items():
            offsets = accumulate((len(structure.effects[name].groups) for name in names), initial=0)
            rows = {
                name: structure.effects[name].groups.index + offset
                for name, offset in zip(names, offsets, strict=False)
            }
            for first in names:
                for second in names:
                    covariance = fitted.covariance(self.steps, rows[first], rows[second], process, drift)
                    if covariance is None:
                        return None
                    known = covariance.new_zeros(*covariance.shape[:-1], fitted.series.start)
                    cells = lay_out(
                        torch.cat([known, covariance], -1)[..., self.start :],
                        structure.effects[first].axis,
                        total.shape[-2],
                    )
                    total = total + structure.derivative(values, first) * structure.derivative(values, second) * cells
        return total.clamp(min=0)

    @cached_property
    def _central_values(self) -> Values:
        return self._with_indices({names: process.central(self.steps) for names, process in self.processes.items()})

    def _with_indices(self, projected: Mapping[tuple[str, ...], Tensor]) -> Values:
        """The values with every time axis moved to the projected years."""
        values = dict(self.values)
        for names, future in projected.items():
            series = self.processes[names].series
            known = series.values[..., self.start : series.start]
            whole = future[..., max(self.start - series.start, 0) :]
            if known.shape[-1]:
                whole = torch.cat([known.expand(*future.shape[:-1], -1), whole], -1)
            sizes = [len(self.structure.effects[name].groups) for name in names]
            values |= dict(zip(names, whole.split(sizes, -2), strict=True))
        for name, effect in self.structure.effects.items():
            if effect.axis == "year" and effect.fixed is not None:  # calendar time goes on
                ahead = torch.arange(self.start, self.start + self.length, device=effect.fixed.device)
                values[name] = effect.fixed[:, :1] + self.structure.grid.year_step * ahead
        return values
