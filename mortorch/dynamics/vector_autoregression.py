"""A vector autoregression on the increments of all indices, by elastic net (Guibert et al. 2020, 3.3)."""

import warnings
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from mortorch._utils.arguments import AtLeast, AtMost, Between, Natural, Positive, checked
from mortorch._utils.randomness import normal
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.gaussian import Correlation, correlated, correlation_of, less_drift, rescaled, sigma_of
from mortorch.errors import warn

Array = NDArray[np.float64]
_LEAST_ROWS = 6


@checked("dynamics")
@dataclass(frozen=True)
class VAR(Dynamics):
    """A vector autoregression by elastic net, which copes with more series than years (Guibert et al. 2020, 3.3).

    dK[t] = c + A1 dK[t-1] + ... + Ap dK[t-p] + e[t]. Each equation minimises
    MSE / 2 + penalty (l1_ratio |A|_1 + (1 - l1_ratio) |A|^2 / 2) with standardised predictors, as glmnet does.
    Bootstrap replicates share the matrices of their mean series, and gradients hold those fixed.

    Args:
        order: The number p of lags. With 0, the indices are random walks with drift.
        l1_ratio: The lasso's share of the penalty, above 0 and at most 1.
        penalty: The weight of the penalty, above 0. Without it, cross-validation chooses one for all equations.
        folds: The number of folds of that cross-validation.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
    """

    order: Natural = 4
    l1_ratio: Annotated[float, Between(0), AtMost(1)] = 0.9
    penalty: Positive | None = None
    folds: Annotated[int, AtLeast(2)] = 10
    correlation: Correlation = "full"

    def fit(self, series: Series) -> "VARProcess":
        series.require(3, "a VAR")
        change, gaps = series.increments()
        drift = change.sum(-1) / gaps.sum(-1)
        centred = less_drift(change, gaps, drift)
        order, seen = self.order, gaps > 0
        if order and int(seen[:, order:].sum(-1).min()) < _LEAST_ROWS:
            warn(f"too few years for a VAR of order {order}; the indices are projected as random walks with drift")
            order = 0
        lagged = _lagged(centred, order)
        matrices, penalty = centred.new_zeros(len(seen), 0), 0.0
        if order:
            mean = centred.detach().mean(0)
            scale = (mean.square().sum(-1) / seen.sum(-1)).sqrt().clamp(min=1e-12)[:, None]
            design = _lagged(mean / scale, order).T.cpu().numpy()
            found, penalty = self._estimate(
                design, (mean / scale.mean())[:, order:].cpu().numpy(), seen[:, order:].cpu().numpy()
            )
            matrices = scale.mean() * centred.new_tensor(found) / scale.repeat(order, 1).T
        residuals = (centred[..., order:] - matrices @ lagged) * seen[:, order:]
        count = seen[:, order:].sum(-1)
        freedom = torch.maximum(count - 1 - (matrices != 0).sum(-1), (count - 1) / 2)
        sigma = sigma_of(residuals, freedom)
        correlation = correlation_of(residuals, series, self.correlation)
        process = VARProcess(series, drift, centred, matrices, sigma, correlation, gaps.sum(-1).rsqrt(), penalty)
        if process.spectral_radius >= 1:
            warn(
                f"the VAR is explosive (spectral radius {process.spectral_radius:.3f}); "
                "raise dynamics.penalty or lower dynamics.order"
            )
        return process

    def _estimate(self, design: Array, targets: Array, seen: NDArray[np.bool_]) -> tuple[Array, float]:
        from sklearn.exceptions import ConvergenceWarning  # slow to import
        from sklearn.linear_model import enet_path

        def path(target: Array, rows: NDArray[np.bool_], penalties: Array, tolerance: float) -> Array:
            settings = {"l1_ratio": self.l1_ratio, "alphas": penalties, "tol": tolerance, "max_iter": 20_000}
            return np.asarray(
                enet_path(
                    np.asfortranarray(design[rows]), target[rows], precompute=False, check_input=False, **settings
                )[1]
            )

        pairs = list(zip(np.ascontiguousarray(targets), seen, strict=True))
        penalty = self.penalty
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            if penalty is None:
                largest = max(np.abs(target[rows] @ design[rows]).max() / rows.sum() for target, rows in pairs)
                penalties = max(largest, 1e-12) / self.l1_ratio * np.geomspace(1, 0.02, 30)
                fold, errors = np.arange(len(design)) % self.folds, np.zeros(len(penalties))
                for target, rows in pairs:
                    for held in (fold == number for number in np.unique(fold[rows])):
                        fits = design[rows & held] @ path(target, rows & ~held, penalties, 1e-3)
                        errors += ((target[rows & held, None] - fits) ** 2).sum(0)
                penalty = float(penalties[errors.argmin()])
                caught.clear()
            found = np.stack([path(target, rows, np.array([penalty]), 1e-8)[:, 0] for target, rows in pairs])
        if any(issubclass(note.category, ConvergenceWarning) for note in caught):
            warn("the elastic net of the VAR did not converge; raise dynamics.penalty")
        return found, penalty


def _lagged(values: Tensor, order: int) -> Tensor:
    """[..., series, time] to [..., lag and series, time - order]."""
    length = values.shape[-1] - order
    return torch.cat(
        [values[..., :0, :length], *(values[..., order - lag : order - lag + length] for lag in range(1, order + 1))],
        -2,
    )


@dataclass(frozen=True, eq=False)
class VARProcess(Process):
    """`matrices` is [series, lag and series]; `centred` holds the past increments less the drift."""

    series: Series
    drift: Tensor
    centred: Tensor
    matrices: Tensor
    sigma: Tensor
    correlation: Tensor
    drift_error: Tensor
    penalty: float

    @property
    def spectral_radius(self) -> float:
        count, width = self.matrices.shape
        shift = torch.eye(max(width - count, 0), width, dtype=self.matrices.dtype, device=self.matrices.device)
        return float(torch.linalg.eigvals(torch.cat([self.matrices, shift])).abs().max()) if width else 0.0

    @property
    def exact_gradient(self) -> bool:
        return not self.matrices.any()

    def with_spread_of(self, original: Self) -> Self:
        return replace(self, sigma=rescaled(self.sigma, original.sigma))

    def estimates(self) -> dict[str, Tensor]:
        shared = {"penalty": self.penalty, "spectral_radius": self.spectral_radius}
        return {"drift": self.drift, "sigma": self.sigma} | {
            name: torch.full_like(self.drift, value) for name, value in shared.items()
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        names = self.series.names
        lags = range(1, self.matrices.shape[1] // len(names) + 1)
        index = pd.MultiIndex.from_product([names, lags, names], names=["effect", "lag", "cause"])
        granger = pd.DataFrame({"coefficient": self.matrices.flatten().tolist()}, index=index).reset_index()
        return super().tables() | ({"granger": granger} if lags else {})

    def central(self, steps: int) -> Tensor:
        return self._run(self.drift.new_zeros(*self.drift.shape, self.series.lead(steps).shape[1]), steps)

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        noise = normal((paths, *self.sigma.shape, self.series.lead(steps).shape[1] + 1), generator, self.sigma)
        noise = correlated(noise, self.correlation) * self.sigma[..., None]
        return self._run(noise[..., 1:] * process + noise[..., :1] * self.drift_error[:, None] * drift, steps)

    def _run(self, noise: Tensor, steps: int) -> Tensor:
        series, count, width = self.series, *self.matrices.shape
        lead, known = series.lead(steps), torch.nn.functional.pad(self.centred, (width // count + 1, steps))
        history = list(known[..., : series.start + width // count].expand(*noise.shape[:-1], -1).unbind(-1))
        for step in range(lead.shape[1]):
            lags = torch.cat([noise[..., :0, 0], *history[: -1 - width // count : -1]], -1)
            history.append(
                torch.where(lead[:, step] > 0, lags @ self.matrices.T + noise[..., step], known[..., len(history)])
            )
        increments = (torch.stack(history[-lead.shape[1] :], -1) + self.drift[..., None]) * (lead > 0)
        return series.at(series.last[:, None] + lead.clamp(max=0)) + increments.cumsum(-1)
