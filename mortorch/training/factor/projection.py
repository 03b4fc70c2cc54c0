"""Projects the indices of a factor model and turns them into log rates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from mortorch.dynamics import Dynamics, Process, Series
from mortorch.models.factor.structure import Structure, Values, lay_out
from mortorch.randomness import stream


def fit_processes(
    structure: Structure, values: Values, dynamics: Mapping[str, Dynamics]
) -> dict[tuple[str, ...], Process]:
    """One process per role, over all indices in that role; keyed by their names."""
    processes = {}
    for role in dict.fromkeys(structure.effects[name].role for name in structure.free):
        if role is not None:
            names = tuple(name for name in structure.free if structure.effects[name].role == role)
            owners = [(name, label) for name in names for label in structure.effects[name].groups.labels]
            series = Series(
                torch.cat([values[name] for name in names], -2),
                torch.cat([structure.observed(name) for name in names]),
                structure.labels(structure.effects[names[0]].axis),
                tuple(label if len(names) == 1 else f"{label} {name}" for name, label in owners),
                tuple(label for _, label in owners),
            )
            processes[names] = dynamics[role].fit(series)
    return processes


@dataclass(frozen=True, eq=False)
class Projection:
    """A batch of parameter sets, projected over the years from position `start` to `steps` past the data."""

    structure: Structure
    values: Values
    processes: Mapping[tuple[str, ...], Process]
    start: int
    steps: int

    @property
    def length(self) -> int:
        return len(self.structure.grid.years) + self.steps - self.start

    def central(self) -> Tensor:
        """Log rates [batch, population, age, year]."""
        log_rates = self.structure.log_rates(self._central_values)
        return log_rates.expand(*log_rates.shape[:-1], self.length)

    def sample(self, paths: int, seed: int, process: bool, drift: bool) -> Iterator[Tensor]:
        """Log rates [path, population, age], year by year. Paths take the parameter sets in turn."""
        batch = len(next(iter(self.values.values())))
        repeats = -(-paths // batch)
        values = self._with_indices(
            {
                names: own.sample(self.steps, repeats, stream(seed, *names), process, drift)
                for names, own in self.processes.items()
            }
        )
        return self.year_by_year(values, repeats, paths)

    def year_by_year(self, values: Values, repeats: int, paths: int) -> Iterator[Tensor]:
        widths = {"year": 1, "cohort": len(self.structure.grid.ages)}
        for year in range(self.length):
            now = {
                name: own[..., year : year + width] if (width := widths.get(self.structure.effects[name].axis)) else own
                for name, own in values.items()
            }
            log_rates = self.structure.log_rates(now)[..., 0]
            yield log_rates.expand(repeats, *log_rates.shape[-3:]).flatten(0, 1)[:paths]

    def variance(self, process: bool, drift: bool) -> Tensor | None:
        """The variance of the log rates, if they are Gaussian."""
        structure, values = self.structure, self._central_values
        if structure.link != "log":
            return None
        total = torch.zeros_like(self.central())
        for names, own in self.processes.items():
            offsets = accumulate((len(structure.effects[name].groups) for name in names), initial=0)
            rows = {
                name: structure.effects[name].groups.index + offset
                for name, offset in zip(names, offsets, strict=False)
            }
            for first in names:
                for second in names:
                    covariance = own.covariance(self.steps, rows[first], rows[second], process, drift)
                    if covariance is None:
                        return None
                    known = covariance.new_zeros(*covariance.shape[:-1], own.series.start)
                    cells = lay_out(
                        torch.cat([known, covariance], -1)[..., self.start :],
                        structure.effects[first].axis,
                        total.shape[-2],
                    )
                    total = total + structure.derivative(values, first) * structure.derivative(values, second) * cells
        return total.clamp(min=0)

    @cached_property
    def _central_values(self) -> Values:
        return self._with_indices({names: own.central(self.steps) for names, own in self.processes.items()})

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
