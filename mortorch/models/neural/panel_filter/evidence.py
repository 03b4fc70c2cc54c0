"""What a series shows of its own unrest: how large its swings are, beyond the noise of counting deaths."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.models.neural.anchored.level import kernel_of
from mortorch.models.neural.panel_filter.knots import BAND_KNOTS, hats
from mortorch.models.neural.panel_filter.series import TINY, Counts, Series

# Differences of an order, over so many years, and their usual size.
_SWINGS = {"years": (2, 1, 0.04), "turns": (2, 4, 0.06), "decades": (1, 10, 0.1)}
# The widths of ever finer parts of the age pattern, and their usual size.
_PATTERNS = {"overall": (1e3, 0.2), "broad": (15.0, 0.1), "narrow": (4.0, 0.06), "fine": (0.3, 0.02)}
FEATURES = 2 * (*_SWINGS, *_SWINGS, *_PATTERNS)
"""What each feature measures: the swings of a band and of all ages, and the patterns; alone, and with siblings."""
_LOG_SIZES = (-3.0, -2.25, -1.5, -0.75, 0.0, 0.75, 1.5, 2.25)  # the candidates, relative to the usual size
_PRIOR_SPREAD = 1.5  # of the log size
_TAIL_FREEDOM = 5
_YEARLY_WEIGHT = 0.96  # of a year, relative to the next one
_CELL_VARIANCE = 1e-3  # beyond counting, so that no cell decides alone
_SHARE_INDEPENDENT = 0.3  # differences overlap, so each counts as a part of an observation
_MOST_POOLED_PARTS = 10  # more siblings count as so many


def _log_likelihoods(sizes: Tensor, noise: Tensor, weights: Tensor, usual: float) -> Tensor:
    """Of each candidate size under Student's t, summed over the last axis: [..., candidate]."""
    variance = noise[..., None] + (usual * sizes.new_tensor(_LOG_SIZES).exp()) ** 2
    misfit = (_TAIL_FREEDOM + 1) * (sizes[..., None] ** 2 / variance / _TAIL_FREEDOM).log1p() + variance.log()
    return -(weights[..., None] * misfit).sum(-2) * _SHARE_INDEPENDENT / 2


def _expected_log_size(log_likelihoods: Tensor) -> Tensor:
    sizes = log_likelihoods.new_tensor(_LOG_SIZES)
    return (log_likelihoods - (sizes / _PRIOR_SPREAD) ** 2 / 2).softmax(-1) @ sizes


def _studied(series: Series, counts: Counts, in_crisis: Tensor) -> tuple[Series, Tensor]:
    """The studied periods outside known crises, and their mean [row, age, 1]."""
    precision = series.precision * (1 - in_crisis[:, None])
    calm = Series(series.values[..., : counts.studied], precision[..., : counts.studied])
    weights = calm.weights(_CELL_VARIANCE)
    return calm, (weights * calm.values).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + TINY)


def _swings(calm: Series, profile: Tensor, counts: Counts) -> Tensor:
    """Log-likelihoods [row, band, swing, candidate]."""
    bands, weights = hats(counts.ages, counts.ages.new_tensor(BAND_KNOTS)).T, calm.weights(_CELL_VARIANCE)
    total = bands @ weights + TINY
    index = bands @ (weights * (calm.values - profile)) / total
    noise, known = bands**2 @ (weights**2 / (calm.precision + TINY)) / total / total, (bands @ weights > 0).to(index)
    recency, found = counts.memory(_YEARLY_WEIGHT)[: counts.studied, counts.studied - 1], []
    for order, years, usual in _SWINGS.values():
        lag = max(round(years / counts.year_step), 1)
        size, variance, weight = index, noise, recency * known
        for place, factor in enumerate((-2, 1) if order == 2 else (-1,), 1):
            earlier = pad(torch.stack([index, noise, known]), (place * lag, 0))[..., : counts.studied]
            size, variance, weight = size + factor * earlier[0], variance + factor**2 * earlier[1], weight * earlier[2]
        found.append(_log_likelihoods(size, variance, weight, usual * (lag * counts.year_step / years) ** 0.5))
    return torch.stack(found, 2)


def _patterns(calm: Series, profile: Tensor, counts: Counts) -> Tensor:
    """Log-likelihoods [row, pattern, candidate]."""
    precision = calm.precision.sum(-1)
    weights, rest, found = precision / (1 + precision * _CELL_VARIANCE), profile[..., 0], []
    for width, usual in _PATTERNS.values():
        kernel = kernel_of(counts.ages, width)
        total = weights @ kernel + TINY
        part, noise = (weights * rest) @ kernel / total, (weights**2 / (precision + TINY)) @ kernel**2 / total / total
        found.append(_log_likelihoods(part, noise, (precision > 0) / kernel.sum(0), usual))
        rest = rest - part
    return torch.stack(found, 1)


def unrest_of(populations: Series, counts: Counts) -> Tensor:
    """The log size of each population's turns, relative to the usual one, [population]."""
    swings = _swings(*_studied(populations, counts, counts.in_crisis[counts.whole]), counts)
    return _expected_log_size(swings[:, :, 1].sum(1))


def evidence_of(rows: Series, counts: Counts) -> Tensor:
    """Log sizes [row, band, feature] for the wholes and then the deviations, each alone and with its siblings."""
    wholes, studied = counts.wholes, _studied(rows, counts, counts.by_row(counts.in_crisis))
    swings, patterns = _swings(*studied, counts), _patterns(*studied, counts)[:, None]
    parts = counts.summed((counts.exposure[..., : counts.studied] > 0).any(-1).any(-1).to(swings)).clamp(min=1)
    share = (_MOST_POOLED_PARTS / parts).clamp(max=1)[:, None, None, None]

    def with_siblings(log_likelihoods: Tensor) -> Tensor:
        pooled = share * counts.summed(log_likelihoods[wholes:])
        return torch.cat([log_likelihoods[:wholes], pooled[counts.whole]])

    alone = [swings, swings.sum(1, keepdim=True), patterns]
    sizes = [_expected_log_size(part).expand(-1, len(BAND_KNOTS), -1) for part in (*alone, *map(with_siblings, alone))]
    return torch.cat(sizes, -1)
