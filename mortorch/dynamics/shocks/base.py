"""What the models of non-normal increments share: fitting series by series, and simulation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from mortorch._utils.arguments import Wanted, check_argument, checked
from mortorch._utils.randomness import derive_seed, draw_seed, normal
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.polishing import polish
from mortorch.errors import MortorchError, listing, warn

Array = NDArray[np.float64]
FixedShocks = Annotated[
    Mapping[str, Mapping[str, float]], Wanted("a mapping from names of series to mappings from parameters to numbers")
]
_MEDIAN_PATHS = 20_000
_BOX = 10  # the optimisers see every parameter's range as 0 to this, whatever the scale of the index
_TIE = 1e-4  # log-likelihoods that L-BFGS-B cannot tell apart


class Steps(NamedTuple):
    """A series' increments, and the periods that each spans."""

    change: Array
    gaps: Array

    @property
    def single(self) -> Array:
        """The increments between adjacent periods."""
        return self.change[self.gaps == 1]

    @property
    def centre(self) -> float:
        """A drift that shocks do not move."""
        return float(np.median(self.single))

    @property
    def scale(self) -> float:
        """A standard deviation that shocks do not inflate."""
        return max(1.4826 * float(np.median(np.abs(self.single - self.centre))), 0.01 * float(self.single.std()), 1e-9)


class Estimate(NamedTuple):
    """`shock_probability` has an entry per increment; `state` is what a simulation starts from."""

    parameters: dict[str, float]
    log_likelihood: float
    observations: int
    converged: bool
    state: Array = np.zeros(0)
    shock_probability: Array | None = None


def maximise(
    log_likelihood: Callable[..., float],
    starts: Sequence[Mapping[str, float]],
    bounds: Mapping[str, tuple[float, float]],
    fixed: Mapping[str, float],
) -> tuple[dict[str, float], bool]:
    """The best of several starts over the parameters that are not fixed, and whether it converged.

    A likelihood of a mixture is unbounded where a variance vanishes, so all parameters have bounds.
    """
    from scipy.optimize import minimize  # SciPy is slow to import

    names = [name for name in bounds if name not in fixed]
    if not names:
        return {name: fixed[name] for name in bounds}, True
    low, high = np.array([bounds[name] for name in names]).T
    logged = low > 0
    low, high = (np.where(logged, np.log(np.abs(end) + ~logged), end) for end in (low, high))

    def parameters(point: Array) -> dict[str, float]:
        values = low + point / _BOX * (high - low)
        return dict(zip(names, np.where(logged, np.exp(values * logged), values).tolist(), strict=True)) | dict(fixed)

    def point_of(start: Mapping[str, float]) -> Array:
        values = np.array(
            [math.log(start[name]) if log else start[name] for name, log in zip(names, logged, strict=True)]
        )
        return np.asarray(_BOX * ((values - low) / (high - low)).clip(0.001, 0.999))

    # The scale of the index adds a constant to the log-likelihood, on which L-BFGS-B's relative tolerance would depend.
    at_first_start = log_likelihood(**parameters(point_of(starts[0])))

    def misfit(point: Array) -> float:
        return at_first_start - log_likelihood(**parameters(point))

    box = [(0, _BOX)] * len(names)
    results = [minimize(misfit, point_of(start), method="L-BFGS-B", bounds=box) for start in starts]
    # Two regimes with their labels swapped fit equally well. The order of the starts decides then, and not rounding.
    lowest = min(result.fun for result in results)
    best = next((result for result in results if result.fun < lowest + _TIE), results[0])
    point, converged = polish(misfit, best.x, 0, _BOX)
    found = parameters(point)
    return {name: found[name] for name in bounds}, converged


@checked("dynamics")
@dataclass(frozen=True)
class ShockDynamics(Dynamics):
    """Fits each population's one period index on its own; the central forecast is the median path.

    Args:
        shocks: By the name of a series, values of the `shock_parameters` that are not to be estimated. `TwoWindow` sets
            it.
    """

    n_parameters: ClassVar[int]
    _ranges: ClassVar[Mapping[str, Any]] = {}  # the annotations of the parameters that are not just any number
    shocks: FixedShocks = field(default_factory=dict)

    def __post_init__(self) -> None:
        for label, fixed in self.shocks.items():
            for parameter, value in fixed.items():
                check_argument(f"dynamics.shocks.{label}.{parameter}", value, self._ranges.get(parameter, float))

    @property
    def treats_shocks(self) -> bool:
        return True

    def estimate(self, steps: Steps, fixed: Mapping[str, float]) -> Estimate:
        """The maximum-likelihood parameters of one series.

        Args:
            steps: Its increments.
            fixed: Values by name of the parameters that are not to be estimated.
        """
        raise NotImplementedError

    def simulate(self, estimate: Estimate, paths: int, length: int, random: np.random.Generator) -> Array:
        """Random increments [path, period] of one series.

        Args:
            estimate: Its parameters and last state.
            paths: The number of paths.
            length: The number of periods.
            random: The source of the random numbers.
        """
        raise NotImplementedError

    def fit(self, series: Series) -> "ShockProcess":
        name = type(self).__name__
        if len(set(series.owners)) < len(series.owners):
            raise MortorchError(
                f"{name} needs one period index per population; for more use best_estimate or intervention"
            )
        change, gaps = series.increments()
        estimates, errors = [], []
        for label, changes, spans in zip(
            series.names, change.detach().mean(0).cpu().numpy(), gaps.cpu().numpy(), strict=True
        ):
            steps = Steps(changes[spans > 0], spans[spans > 0])
            if len(steps.single) < 10:
                raise MortorchError(
                    f"{name} needs 10 increments between adjacent years, but {label} has {len(steps.single)}"
                )
            fixed = self.shocks.get(label, {})
            estimates.append(self.estimate(steps, fixed))
            if unused := [key for key, value in fixed.items() if estimates[-1].parameters.get(key) != value]:
                warn(f"dynamics.shocks has no effect on {listing(unused)} of {label}, which {name} cannot fix")
            errors.append(steps.scale / math.sqrt(len(steps.single)))
            if not estimates[-1].converged:
                warn(f"{name} did not converge for {label}")
        drift = change.sum(-1) / gaps.sum(-1)
        return ShockProcess(series, self, estimates, drift - drift.detach().mean(0), change.new_tensor(errors))


@dataclass(frozen=True, eq=False)
class ShockProcess(Process):
    """Bootstrap replicates share the parameters of their mean series, with the drift moved by `tilt`."""

    series: Series
    dynamics: ShockDynamics
    fits: list[Estimate]
    tilt: Tensor
    drift_error: Tensor

    @property
    def exact_gradient(self) -> bool:
        return False

    def estimates(self) -> dict[str, Tensor]:
        rows = []
        for fit in self.fits:
            bic = self.dynamics.n_parameters * math.log(fit.observations) - 2 * fit.log_likelihood
            rows.append(
                fit.parameters | {"log_likelihood": fit.log_likelihood, "bic": bic, "converged": float(fit.converged)}
            )
        return {name: self.tilt.new_tensor([row[name] for row in rows]).expand_as(self.tilt) for name in rows[0]}

    def tables(self) -> dict[str, pd.DataFrame]:
        change, gaps = self.series.increments()
        years, parts = np.array(self.series.years[1:]), []
        for row, (name, fit) in enumerate(zip(self.series.names, self.fits, strict=True)):
            if fit.shock_probability is not None:
                seen = gaps[row] > 0
                columns = {"year": years[seen.cpu().numpy()], "increment": change[0, row, seen].tolist()}
                parts.append(pd.DataFrame({"population": name, **columns, "probability": fit.shock_probability}))
        return super().tables() | ({"shock_probabilities": pd.concat(parts, ignore_index=True)} if parts else {})

    @cached_property
    def _medians(self) -> dict[int, Tensor]:
        return {}

    def central(self, steps: int) -> Tensor:
        length = self.series.lead(steps).shape[1]
        if length not in self._medians:
            self._medians[length] = self.tilt.new_tensor(
                np.stack([np.median(walks, 0) for walks in self._walks(_MEDIAN_PATHS, length, 0)])
            )
        return self._placed(self._medians[length], self.tilt, steps)

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        slope = self.tilt + drift * self.drift_error * normal((paths, *self.tilt.shape), generator, self.tilt)
        length, seed = self.series.lead(steps).shape[1], draw_seed(generator)
        if not process:
            self.central(steps)
            return self._placed(self._medians[length], slope, steps)
        walks = np.stack(list(self._walks(paths * len(self.tilt), length, seed)), 1)
        return self._placed(self.tilt.new_tensor(walks).view(*slope.shape, length), slope, steps)

    def _walks(self, paths: int, length: int, seed: int) -> Iterator[Array]:
        for name, fit in zip(self.series.names, self.fits, strict=True):
            yield self.dynamics.simulate(fit, paths, length, np.random.default_rng(derive_seed(seed, name))).cumsum(1)

    def _placed(self, walks: Tensor, slope: Tensor, steps: int) -> Tensor:
        ahead = torch.arange(1, walks.shape[-1] + 1, device=walks.device)
        return self.series.continued(
            self.series.at(self.series.last[:, None]) + walks + slope[..., None] * ahead, steps
        )
