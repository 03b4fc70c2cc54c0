"""The functional models of Hyndman and Ullah (2007), and of Hyndman, Booth and Yasmeen (2013)."""

from typing import Literal

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    Count,
    Natural,
    checked,
)
from mortorch.data import MortalityData
from mortorch.dynamics.exponential_smoothing import ExponentialSmoothing
from mortorch.dynamics.stationary import StationaryAR1
from mortorch.models.declaration import Declaration, projected_indices
from mortorch.procedures.baselines.demographic.components import Components, completed, masked_mean
from mortorch.procedures.baselines.demographic.fitted import ComponentPart, FittedComponents
from mortorch.procedures.baselines.demographic.model import ComponentModel, individual_part
from mortorch.training.options import Options

_AGE_POWER = 0.4  # stretches childhood, where the curve bends most
_STRENGTHS = (-7, 7, 29)  # powers of ten: from, to, and how many
_FEWEST_DEATHS = 0.5
_HOLE_WEIGHT = 1e-3  # keeps a year with a single age solvable


def smoothed_log_rates(data: MortalityData) -> Tensor:
    """Minimises the sum of w (log m - f)^2 plus a multiple of the integral of f''^2 over age^0.4.

    The weight w is the deaths, whose inverse is about the variance of log m, or 1 for rates alone.
    Each population has one strength of the penalty for all its years. The result is [population, age, year].
    """
    values = completed(data.log_rates, data.mask)
    if len(data.ages) < 3:
        return values
    roughness = _roughness(values.new_tensor(data.grid.mid_ages) ** _AGE_POWER)
    weights = data.deaths.clamp(min=_FEWEST_DEATHS) if data.has_exposure else torch.ones_like(values)
    typical = 1 / masked_mean(1 / torch.where(data.mask, weights, 1), data.mask).where(data.mask.any(2), 1)
    weights = torch.where(data.mask, weights, _HOLE_WEIGHT)
    for row, seen in enumerate(data.mask.any(1)):  # one population at a time bounds the memory
        curves, weight = values[row].T[seen], weights[row].T[seen]
        penalty = _best_strength(curves, typical[row], roughness, data.has_exposure) * roughness
        root = torch.linalg.cholesky(penalty + weight.diag_embed())
        values[row, :, seen] = torch.cholesky_solve((weight * curves)[..., None], root)[..., 0].T
    return completed(values, data.mask)  # other years say more of a hole than a line through the ages below it


def _roughness(positions: Tensor) -> Tensor:
    """The matrix R for which f'Rf approximates the integral of the squared second derivative."""
    identity = torch.eye(len(positions), dtype=positions.dtype, device=positions.device)
    bends = (identity.diff(dim=0) / positions.diff()[:, None]).diff(dim=0)
    return bends.T @ (bends * 2 / (positions[2:] - positions[:-2])[:, None])


def _best_strength(curves: Tensor, weight: Tensor, roughness: Tensor, known_variance: bool) -> Tensor:
    """For curves [year, age]: by Mallows' Cp if the weights are inverse variances, else by cross-validation (GCV)."""
    root = weight.sqrt()
    stiffness, modes = torch.linalg.eigh(roughness / root / root[:, None])
    energy = ((curves * root) @ modes).square().mean(0)
    strengths = torch.logspace(*_STRENGTHS, dtype=curves.dtype, device=curves.device)
    removed = 1 - 1 / (1 + strengths[:, None] * stiffness.clamp(min=0))
    squares, freedom = removed.square() @ energy, removed.sum(1)
    return strengths[(squares - 2 * freedom if known_variance else squares / freedom.square()).argmin()]


@checked("model")
class HyndmanUllah(ComponentModel):
    """The functional model of Hyndman and Ullah (2007), for each population.

        log m[x, t] = level[x] + sum over j of loading[j, x] score[j, t]

    The scores are projected by the fit's `dynamics`, by default exponential smoothing with a damped trend.

    Args:
        order: The number of principal components.
        smooth: Whether each year's log rates are first smoothed in age.
        first_year: The first year to fit; None takes all.
    """

    def __init__(self, order: Count = 6, smooth: bool = True, first_year: Natural | None = None) -> None:
        super().__init__(first_year)
        self.order, self.smooth = order, smooth

    def fit(self, data: MortalityData, options: Options) -> FittedComponents:
        data = self.usable(data, options)
        curves = self._curves(data)
        components = Components.of(curves, data.mask.any(1), self.order)
        part = individual_part(data, components, options.dynamics or ExponentialSmoothing())
        return self.predictor(data, options, part, model_error=_mean_square(curves - components.fitted, data))

    def _curves(self, data: MortalityData) -> Tensor:
        return smoothed_log_rates(data) if self.smooth else completed(data.log_rates, data.mask)


@checked("model")
class ProductRatio(HyndmanUllah):
    """The product-ratio model of Hyndman, Booth and Yasmeen (2013).

    It is `HyndmanUllah` for the geometric mean of a group's rates, and for each population's ratio to that mean.
    The ratios' scores follow the fit's `deviation_dynamics`, by default a stationary AR(1) process, so the
    populations of a group do not diverge.

    Args:
        order: The number of principal components.
        smooth: Whether each year's log rates are first smoothed in age.
        first_year: The first year to fit; None takes all.
        groups: Whether a group is the sexes of a country, or all populations.
    """

    def __init__(
        self,
        order: Count = 6,
        smooth: bool = True,
        first_year: Natural | None = None,
        groups: Literal["country", "all"] = "country",
    ) -> None:
        super().__init__(order, smooth, first_year)
        self.groups = groups

    def declaration(self) -> Declaration:
        indices = projected_indices(("dynamics", ExponentialSmoothing()), ("deviation_dynamics", StationaryAR1()))
        return super().declaration().using(indices)

    def fit(self, data: MortalityData, options: Options) -> FittedComponents:
        data = self.usable(data, options)
        curves, seen = self._curves(data), data.mask.any(1)
        labels = data.grid.countries if self.groups == "country" else ("all",) * len(data.populations)
        groups = tuple(dict.fromkeys(labels))
        rows = [groups.index(label) for label in labels]
        members = seen.new_tensor([[label == group for label in labels] for group in groups])
        means = torch.stack([_mean_curves(curves[in_group], seen[in_group]) for in_group in members])
        product = Components.of(means, (members[..., None] & seen).any(1), self.order)
        ratio = Components.of(curves - means[rows], seen, self.order)
        return self.predictor(
            data,
            options,
            ComponentPart("product", product, options.dynamics or ExponentialSmoothing(), groups, rows, data.years),
            individual_part(data, ratio, options.deviation_dynamics or StationaryAR1(), "ratio"),
            model_error=_mean_square(curves - product.fitted[rows] - ratio.fitted, data),
        )


def _mean_square(residuals: Tensor, data: MortalityData) -> Tensor:
    return masked_mean(residuals.square(), data.mask.any(1, keepdim=True))


def _mean_curves(curves: Tensor, seen: Tensor) -> Tensor:
    """The mean [age, year] of curves [population, age, year], which does not jump where a population enters or leaves.

    It is the year effect of a least-squares fit with an offset for each population, and the offsets sum to 0.
    """
    present = seen.to(curves)
    shares = present / present.sum(0).clamp(min=1)
    plain = (curves * shares[:, None]).sum(0)
    normal_matrix = present.sum(1).diag() - shares @ present.T
    offsets = torch.linalg.pinv(normal_matrix, atol=1e-9, hermitian=True) @ ((curves - plain) * present[:, None]).sum(2)
    mean: Tensor = plain - offsets.T @ shares
    return mean
