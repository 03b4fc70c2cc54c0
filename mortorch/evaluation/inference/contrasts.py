"""The uncertainty of ratios of mean losses, when errors depend on each other within a country and within an origin.

The contrast of two models is d = log(L_i / L_j). It is judged twice, and the more cautious answer counts.
A bootstrap draws countries and origins independently (Owen 2007). With few origins it is far too
confident, so there is also the t interval of Banerjee (1961) for a sum of two variances,

    d +- sqrt(t(origins - 1)^2 V_origins + t(countries - 1)^2 V_countries),

where each V is a jackknife's, which leaves out one origin or one country at a time.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy
import torch
from numpy.typing import NDArray

from mortorch._utils.randomness import stream
from mortorch.evaluation.inference.confidence_set import Array, confidence_set_p_values, pairwise
from mortorch.evaluation.inference.design import Design

_DRAWS = 2000
# The two-sided levels between which p-values are interpolated. The first is the smallest that is reported.
_LEVELS = np.geomspace(1e-12, 0.999, 400)
# Keeps the logarithm finite where a model has no loss at all.
_LEAST_LOSS = 1e-300


class Contrasts:
    """All pairs of models, from their `sums` of losses, shaped (models, countries, origins)."""

    def __init__(self, sums: Array, design: Design) -> None:
        self.sums, self.design = sums, design
        self.log_losses = _log(sums.sum((1, 2)))
        self.log_ratios = pairwise(self.log_losses)
        separate = design.separate_origins
        by_origin = design.overlap_factor * _jackknife_variance(sums.sum(1).T[separate])
        self._variances = [(by_origin, len(separate) - 1)]
        if design.countries > 1:
            self._variances.append((_jackknife_variance(sums.sum(2).T), design.countries - 1))

    def _t_margins(self, levels: Array) -> Array:
        """Half the width of the t intervals at these two-sided levels: (models, models, levels)."""
        squares = [variance[..., None] * scipy.special.stdtrit(df, levels / 2) ** 2 for variance, df in self._variances]
        return np.asarray(np.sqrt(sum(squares)))

    @cached_property
    def p_values(self) -> Array:
        """Two-sided, for each pair alone: the level at which its t interval reaches 0."""
        margins, sizes = _log(self._t_margins(_LEVELS)), _log(np.abs(self.log_ratios))
        p_values = np.ones_like(sizes)
        for pair in zip(*self.log_ratios.nonzero(), strict=True):
            p_values[pair] = np.exp(np.interp(-sizes[pair], -margins[pair], np.log(_LEVELS)))
        return p_values

    @property
    def p_values_of_being_worse(self) -> Array:
        """That the row has the higher loss. Bonferroni's bound over all ordered pairs allows any to be picked."""
        models = len(self.sums)
        one_sided = np.where(self.log_ratios > 0, self.p_values / 2, 1)
        return np.minimum(1, models * (models - 1) * one_sided)

    @cached_property
    def _resampled(self) -> Array:
        """Log losses in each draw of the bootstrap: (draws, models)."""
        generator = stream("leaderboard")
        countries, origins = (_times_drawn(size, generator) for size in self.design.counts.shape)
        has_cells = ((countries @ self.design.counts) * origins).sum(1) > 0
        return _log(((countries @ self.sums) * origins).sum(2).T[has_cells])

    def margins(self, baseline: int, level: float, families: Sequence[object] | None = None) -> Array:
        """Half the width of intervals that hold all contrasts with the baseline at once, but for a chance `level`.

        With `families`, which has a label for each model, that is so within each family, and none widens another.
        """
        labels = np.zeros(len(self.sums)) if families is None else np.array(families)
        is_rival, margins = np.arange(len(labels)) != baseline, np.zeros(len(labels))
        for label in np.unique(labels[is_rival]):
            rows = np.flatnonzero(is_rival & (labels == label))
            margins[rows] = self._joint_margins(rows, baseline, level)
        return margins

    def _joint_margins(self, rows: NDArray[np.intp], baseline: int, level: float) -> Array:
        by_t = self._t_margins(np.array([level / len(rows)]))[rows, baseline, 0]
        noise = self._resampled[:, rows] - self._resampled[:, [baseline]] - self.log_ratios[rows, baseline]
        spread = np.sqrt((noise**2).mean(0))
        largest = (np.abs(noise) / spread.clip(min=_LEAST_LOSS)).max(1)
        return np.asarray(np.maximum(by_t, np.quantile(largest, 1 - level) * spread))

    def set_p_values(self) -> Array:
        """A model leaves the confidence set only if the bootstrap removes it and a t test finds a better one."""
        by_bootstrap = confidence_set_p_values(self.log_losses, self._resampled)
        return np.asarray(np.maximum(by_bootstrap, self.p_values_of_being_worse.min(1)))

    def p_value_of_any_difference(self, baseline: int | None) -> float:
        """The test that all models are equally good, from the contrasts with the baseline or else from all."""
        if baseline is None:
            return float(self.p_values_of_being_worse.min())
        return min(1.0, float(self.p_values[baseline].min()) * (len(self.sums) - 1))


def _log(values: Array) -> Array:
    return np.log(values.clip(min=_LEAST_LOSS))


def _jackknife_variance(sums: Array) -> Array:
    """From (clusters, models) to the variance of each contrast: (models, models)."""
    return np.asarray((len(sums) - 1) * pairwise(_log(sums.sum(0) - sums)).var(0))


def _times_drawn(size: int, generator: torch.Generator) -> Array:
    """How often each of `size` clusters is drawn with replacement: (draws, size)."""
    drawn = torch.randint(size, (_DRAWS, size), generator=generator, device="cpu")
    return torch.zeros_like(drawn).scatter_add_(1, drawn, torch.ones_like(drawn)).double().numpy()
