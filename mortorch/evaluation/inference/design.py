"""The countries and origins over which a comparison's cells spread, and what they can support."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.grid import split_population
from mortorch.evaluation.inference.confidence_set import Array

# Two origins leave one degree of freedom, and so intervals that say nothing.
LEAST_ORIGINS = 3


@dataclass(frozen=True)
class Design:
    """`pair` numbers each cell's country and origin. The forecast from an origin runs to its `last_years`.

    `unit` is what notes call one of the countries and several, since they may be parts of one.
    """

    pair: NDArray[np.intp]
    countries: int
    origins: Array
    last_years: Array
    country_names: tuple[str, ...] = ()
    unit: tuple[str, str] = ("country", "countries")

    @classmethod
    def of(cls, cells: pd.DataFrame) -> "Design":
        """A country's sexes and causes count as one. Cells without the column origin come from one origin."""
        population, names = pd.factorize(cells["people" if "people" in cells else "population"])
        country, countries = pd.factorize(pd.Index([split_population(str(name))[0] for name in names]))
        origin, origins = pd.factorize(cells["origin"] if "origin" in cells else np.zeros(len(cells)), sort=True)
        last_years = cells["year"].groupby(origin).max().to_numpy(float)
        pair = country[population] * len(origins) + origin
        return cls(pair, len(countries), np.asarray(origins, float), last_years, tuple(countries))

    def sums(self, losses: Array | None = None) -> Array:
        """From (cells,) to (countries, origins). Without losses, it counts the cells."""
        sums = np.bincount(self.pair, losses, self.countries * len(self.origins))
        return sums.reshape(self.countries, -1).astype(float)

    @cached_property
    def counts(self) -> Array:
        return self.sums()

    @cached_property
    def separate_origins(self) -> list[int]:
        """The places of as many origins as possible whose forecasts pass through no common year."""
        chosen: list[int] = []
        for place in np.argsort(self.last_years, kind="stable").tolist():
            if not chosen or self.origins[place] >= self.last_years[chosen[-1]]:
                chosen.append(place)
        return chosen

    @property
    def overlap_factor(self) -> float:
        """The variance of a mean over all origins, relative to that of a mean over the separate ones; at least 1.

        Two origins are taken to be correlated by the share of years that their forecasts have in common.
        """
        if len(self.separate_origins) == len(self.origins):
            return 1.0
        shared = np.minimum.outer(self.last_years, self.last_years) - np.maximum.outer(self.origins, self.origins)
        lengths = shared.diagonal().clip(min=1)
        correlation = shared.clip(min=0) / np.sqrt(np.outer(lengths, lengths))
        weights = self.counts.sum(0) / self.counts.sum()
        return max(1.0, float(weights @ correlation @ weights) * len(self.separate_origins))

    @property
    def obstacle(self) -> str | None:
        """Why these cells support no statement of significance, if they do not."""
        separate = len(self.separate_origins)
        if separate >= LEAST_ORIGINS:
            return None
        have = "one" if separate == 1 else str(separate)
        return (
            "No interval, p-value or confidence set is shown: all errors from one origin move together, so a test "
            f"needs {LEAST_ORIGINS} origins whose forecast years do not overlap, and this comparison has {have}."
        )
