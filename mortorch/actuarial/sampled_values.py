"""Values a quantity on one batch of sampled paths, from just the ages and years that it needs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import zip_longest

import torch
from torch import Generator, Tensor
from torch.nn.utils.rnn import pad_sequence

from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.tables.closing import ClosedSampler, rates_by_age
from mortorch.forecast import Forecast
from mortorch.forecast.paths import CentredPaths

_MOST_IN_FULL_PRECISION = 100_000_000  # paths times populations times cells; about a second


class SampledValues:
    """`ages` and `years` are the positions of the quantity's cells in the forecast; `paths` counts all batches."""

    def __init__(self, quantity: Quantity, forecast: Forecast, ages: list[int], years: list[int], paths: int) -> None:
        self.quantity, self.forecast = quantity, forecast
        self.cells_by_year: list[list[int]] = [[] for _ in range(max(years) + 1)]
        for cell, year in enumerate(years):
            self.cells_by_year[year].append(cell)
        needed = [[ages[cell] for cell in cells] for cells in self.cells_by_year]
        self.spans = [slice(min(of_year, default=0), max(of_year, default=-1) + 1) for of_year in needed]
        self.rows = [age - self.spans[year].start for age, year in zip(ages, years, strict=True)]
        self.payments, self.dtype = None, forecast.rate.dtype
        weights = quantity.survival_weights(forecast.grid, forecast.rate)
        if weights and not weights[0].requires_grad:  # sums that are kept in place give the weights no gradient
            if paths * len(forecast.populations) * len(ages) > _MOST_IN_FULL_PRECISION:
                self.dtype = torch.float32  # twice as fast, and far more exact than a quantile of the paths
            # An assurance's value is a small difference of large terms, whose sum needs full precision.
            if all((of_life >= 0).all() for of_life in weights):
                weights = [of_life.to(self.dtype) for of_life in weights]
            self.payments = _Payments(weights, self.rows, years)

    def draw(self, paths: int, seed: int, lives: Generator) -> Tensor:
        """The values [path, value]. `lives` is the stream of the chance deaths."""
        yearly_rates = self._yearly_rates(paths, seed)
        if self.payments is not None:
            return self.payments.values(yearly_rates, paths, len(self.forecast.populations)).to(self.forecast.rate)
        rates = self.forecast.rate.new_empty(len(self.rows), paths, len(self.forecast.populations))
        for cells, of_year in zip(self.cells_by_year, yearly_rates, strict=True):
            if cells:
                rates[cells] = of_year[[self.rows[cell] for cell in cells]]
        return self.quantity.evaluate_paths(rates.movedim(0, -1), self.forecast.grid, lives)

    def _yearly_rates(self, paths: int, seed: int) -> Iterator[Tensor]:
        """Rates [age, path, population] within each year's span of ages."""
        sampler = self.forecast.sampler
        sampler = sampler.draw if isinstance(sampler, CentredPaths) else sampler
        if isinstance(sampler, ClosedSampler):
            rates_of, years = sampler.closed_rates, sampler.source.simulate_logs(paths, seed)
        else:
            rates_of, years = rates_by_age, self.forecast.simulate_logs(paths, seed)
        return (rates_of(log_rate, ages, self.dtype) for ages, log_rate in zip(self.spans, years, strict=False))


class _Payments:
    """Adds up the payments to all lives as the years go by, so that no year's rates are kept.

    `weights` are a quantity's `survival_weights`. `rows` and `years` place each cell in the yearly rates.
    """

    def __init__(self, weights: list[Tensor], rows: list[int], years: list[int]) -> None:
        self.certain = torch.stack([of_life[0] for of_life in weights])[:, None, None]
        self.last_rows: dict[int, list[tuple[int, int]]] = defaultdict(list)
        cells: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))  # by year and life
        weight_of_cell, tails, start = torch.cat([of_life[1:] for of_life in weights]), [], 0
        for life, of_life in enumerate(weights):
            # A life's tail is the years that it spends at its last rate, such as that of the open age group.
            stop = start + len(of_life) - 1
            tail = stop - 1
            while tail > start and (rows[tail - 1], years[tail - 1]) == (rows[tail], years[tail]):
                tail -= 1
            for cell in range(start, tail):
                cells[years[cell]][life].append(cell)
            self.last_rows[years[tail]].append((life, rows[tail]))
            tails.append(weight_of_cell[tail:stop])
            start = stop
        self.tail_weights = pad_sequence(tails)[..., None, None]  # [year of the tail, life, 1, 1]
        # A step takes several lives through one cell each.
        self.steps: dict[int, list[tuple[slice | list[int], slice | list[int], Tensor]]] = defaultdict(list)
        for year, by_life in cells.items():
            for step in zip_longest(*by_life.values()):
                met = {life: cell for life, cell in zip(by_life, step, strict=True) if cell is not None}
                lives, ages = _index(list(met)), _index([rows[cell] for cell in met.values()])
                self.steps[year].append((lives, ages, weight_of_cell[list(met.values())][:, None, None]))

    def values(self, yearly_rates: Iterable[Tensor], paths: int, populations: int) -> Tensor:
        """[path, value], with the lives of a population next to each other."""
        values = self.certain.repeat(1, paths, populations)
        alive, surviving_tail = torch.ones_like(values), torch.empty_like(values)
        for year, rates in enumerate(yearly_rates):
            surviving = rates.to(values.dtype).neg().exp_()
            for lives, rows, weights in self.steps[year]:
                alive[lives] *= surviving[rows]
                values[lives] = values[lives].addcmul_(alive[lives], weights)
            for life, row in self.last_rows[year]:
                surviving_tail[life] = surviving[row]
        of_tail = self.tail_weights[-1]
        for weights in self.tail_weights[:-1].flip(0):  # Horner's rule
            of_tail = torch.addcmul(weights, of_tail, surviving_tail)
        return (values + alive * surviving_tail * of_tail).movedim(0, -1).flatten(-2)


def _index(positions: list[int]) -> slice | list[int]:
    """A slice where they adjoin, which needs no copy."""
    first, stop = positions[0], positions[0] + len(positions)
    return slice(first, stop) if positions == list(range(first, stop)) else positions
