"""ARIMA models by exact maximum likelihood, of a given order or an automatic one (Schnürch 2022, section 5.4.1)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import Natural, Wanted, checked
from mortorch.dynamics.base import Dynamics, Series
from mortorch.dynamics.gaussian import GaussianProcess
from mortorch.errors import warn

if TYPE_CHECKING:
    from mortorch.dynamics.order_search import Candidate

Order = Annotated[tuple[Natural, Literal[0, 1], Natural], Wanted("[p,d,q], whole numbers from 0 with d 0 or 1")]


@checked("dynamics")
@dataclass(frozen=True)
class ARIMA(Dynamics):
    """An independent ARIMA(p, d, q) process for each series, by exact maximum likelihood (Schnürch 2022, 5.4.1).

    Bootstrap replicates share the order and the ARMA coefficients of their mean series, and gradients hold
    those fixed too.

    Args:
        order: [p, d, q], with d 0 or 1. Without it, a KPSS test chooses d and a stepwise search by AICc the rest; under
            eight years it is a random walk with drift.
        constant: Whether a given order has a mean, or for d = 1 a drift. The search decides that itself.
        max_order: The highest p and q that the search tries.
    """

    order: Order | None = None
    constant: bool = True
    max_order: Natural = 5

    @property
    def estimates_drift(self) -> bool:
        return bool(self.order is None or self.constant)

    def fit(self, series: Series) -> GaussianProcess:
        from mortorch.dynamics.order_search import fit_order, search_order  # Numba is slow to import

        series.require(3 if self.order is None else sum(self.order) + 2, "this ARIMA model")
        fits = []
        for row, name in enumerate(series.names):
            values = series.values[:, row, series.observed[row]]
            times, mean = series.time[series.observed[row]].cpu().numpy(), values.detach().mean(0).cpu().numpy()
            if self.order is None:
                chosen = search_order(times, mean, self.max_order)
            else:
                chosen = fit_order(times, mean, self.order[0], self.order[1], self.order[2], self.constant)
            if not chosen.converged:
                warn(f"the ARIMA fit of {name} did not converge")
            fits.append(_recursion(chosen, times, values))

        def stacked(key: str) -> Tensor:
            parts = [fit[key] for fit in fits]
            if parts[0].dim() > 1:
                width = max(part.shape[-1] for part in parts)
                parts = [pad(part, (0, width - part.shape[-1])) for part in parts]
            return torch.stack(parts, 1)

        identity = torch.eye(len(fits), dtype=series.values.dtype, device=series.values.device)
        return GaussianProcess(
            series,
            correlation=identity.expand(len(series.values), -1, -1),
            statistics={key: stacked(key) for key in ("p", "d", "q", "mean", "log_likelihood", "bic")},
            **{key: stacked(key) for key in ("constant", "ar", "ma", "state", "sigma", "constant_error")},
        )


def _recursion(chosen: "Candidate", times: np.ndarray, values: Tensor) -> dict[str, Tensor]:
    """The fields of a GaussianProcess for one series' values [batch, time]."""
    from mortorch.dynamics.arma_likelihood import covariance

    d, size, batch = chosen.d, chosen.size, len(values)
    ar = -np.convolve([1, *-chosen.ar], [1, -1][: d + 1])[1:]
    ahead = max(len(ar), len(chosen.ma), 1)
    joint = values.new_tensor(covariance(chosen.free, chosen.p, d, np.r_[times, times[-1] + 1 + np.arange(ahead)]))
    design = values.new_tensor(np.diff(times) if d else np.ones(size)) * chosen.constant
    changes, precision = values.diff(d), torch.linalg.inv(joint[:size, :size])
    information = (design @ precision @ design).clamp(min=1e-300)
    mean = changes @ precision @ design / information
    centred = changes - mean[:, None] * design
    future = mean[:, None] + centred @ precision @ joint[:size, size:]
    future = values[:, -1:] + future.cumsum(1) if d else future
    constant, state = mean * (1 - chosen.ar.sum()), future
    for lag, weight in enumerate(ar.tolist(), 1):
        state = state - weight * pad(future, (lag, 0))[:, :ahead]
    squares = (centred @ precision * centred).sum(1).clamp(min=1e-300)
    scalars = {
        "constant_error": chosen.constant * (1 - chosen.ar.sum()) / math.sqrt(information.item()),
        "p": chosen.p,
        "d": d,
        "q": len(chosen.ma),
        "log_likelihood": -chosen.deviance / 2,
        "bic": chosen.deviance + chosen.n_parameters * math.log(size),
    }
    return {name: values.new_full((batch,), value) for name, value in scalars.items()} | {
        "mean": mean,
        "constant": constant,
        "ar": values.new_tensor(ar.copy()).expand(batch, -1),
        "ma": values.new_tensor(chosen.ma).expand(batch, -1),
        "state": state - constant[:, None],
        "sigma": (squares / (size - chosen.n_parameters + 1)).sqrt(),
    }
