"""The one way in which predictors fit their dynamics: seeded, with autograd, checked, and trained only once."""

import copy
import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mortorch._utils.description import digest_of
from mortorch._utils.randomness import derive_seed
from mortorch._utils.storable import Storable
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.learned import Learned, Weights
from mortorch.errors import MortorchError, warn


@dataclass(frozen=True, eq=False)
class TrainedDynamics(Storable):
    """The weights that learned dynamics have found for the indices of one role, such as "trend"."""

    role: str
    dynamics: Dynamics
    weights: Weights


def needs_training(dynamics: Dynamics) -> bool:
    """Whether they have weights that a predictor must keep."""
    return isinstance(dynamics, Learned)


def runs_foreign_code(dynamics: Dynamics) -> bool:
    """Whether a user's class or a module is involved. The other dynamics draw nothing, and need no checks."""
    return needs_training(dynamics) or not type(dynamics).__module__.startswith("mortorch.")


def fit_dynamics(
    dynamics: Dynamics,
    series: Series,
    role: str,
    seed: int,
    trained: list[TrainedDynamics],
    original: Process | None = None,
) -> Process:
    """The fitted process. It is the same whenever it is asked for, and whether or not autograd is on.

    Args:
        dynamics: The time-series model.
        series: The fitted indices.
        role: What they are in their model.
        seed: That of the fit.
        trained: The weights that the predictor keeps. New ones are added to it.
        original: If the series are bootstrap replicates, the process of the data themselves.
    """
    if not runs_foreign_code(dynamics):
        process = dynamics.fit(series)
        return process if original is None else process.with_spread_of(original)
    name, seed = type(dynamics).__name__, derive_seed(seed, "dynamics", role)
    differentiable = torch.is_grad_enabled() and series.values.requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        values = series.values if differentiable else series.values.detach()
        series = replace(series, values=values.clone(), observed=series.observed.clone())
        if isinstance(dynamics, Learned):
            weights = _weights(dynamics, series, role, seed, trained)
            with _seeded(seed, series):
                process = dynamics.process(series, weights)
        else:
            process = _fit_foreign(dynamics, series, seed)
    if not isinstance(getattr(process, "series", None), Series):
        raise MortorchError(
            f"{name}.fit must return a Process that keeps the indices as `series`, "
            f"but returned a {type(process).__name__} without them"
        )
    if original is not None:
        process = process.with_spread_of(original)
    # A copy with checked methods, and no wrapper, so that callers still find its class and attributes.
    checks, checked = _Checks(process, name, seed, differentiable), copy.copy(process)
    vars(checked).update(central=checks.central, sample=checks.sample, covariance=checks.covariance)
    return checked


def _weights(dynamics: Learned, series: Series, role: str, seed: int, trained: list[TrainedDynamics]) -> Weights:
    for entry in trained:
        if (entry.role, entry.dynamics) == (role, dynamics):
            return entry.weights
    with _seeded(seed, series):
        trained.append(TrainedDynamics(role, dynamics, dynamics.train(series)))
    return trained[-1].weights


class _BackwardInFitError(Exception):
    """A loss of the dynamics was about to add to the gradients of the mortality model."""


def _fit_foreign(dynamics: Dynamics, series: Series, seed: int) -> Process:
    def refuse(gradient: Tensor) -> None:
        raise _BackwardInFitError

    if series.values.requires_grad:
        try:
            with series.values.register_hook(refuse), _seeded(seed, series):
                return dynamics.fit(series)
        except _BackwardInFitError:
            _warn_of_lost_gradient(type(dynamics).__name__)
            series = replace(series, values=series.values.detach())
    with _seeded(seed, series):
        return dynamics.fit(series)


def _warn_of_lost_gradient(name: str) -> None:
    warn(
        f"the projection of {name} is cut off from the indices, so the gradients leave out how it changes with them; "
        "compute it in torch without detach or backward, or train a module with dynamics.Learned"
    )


@contextmanager
def _seeded(seed: int, series: Series) -> Iterator[None]:
    """Seeds the global generators of torch, NumPy and Python, and restores them."""
    python_state, numpy_state, device = random.getstate(), np.random.get_state(), series.values.device
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            np.random.seed(seed % 2**32)
            random.seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@dataclass(frozen=True, eq=False)
class _Checks:
    """The projections of a process, seeded and with their shapes and values checked."""

    process: Process
    dynamics_name: str
    seed: int
    differentiable: bool

    def central(self, steps: int) -> Tensor:
        with self._running(self.seed):
            found = self._checked("central", self.process.central(steps), steps, self._batch_and_series)
        if torch.is_grad_enabled() and self.process.series.values.requires_grad and not found.requires_grad:
            _warn_of_lost_gradient(self.dynamics_name)
        return found

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        # From the generator's state, since a draw would change the paths of a process that uses the generator.
        with self._running(derive_seed(digest_of(generator.get_state().numpy().tobytes()))):
            found = self.process.sample(steps, paths, generator, process, drift)
        return self._checked("sample", found, steps, {"path": paths} | self._batch_and_series)

    def covariance(self, steps: int, first: Tensor, second: Tensor, process: bool, drift: bool) -> Tensor | None:
        with self._running(self.seed):
            found = self.process.covariance(steps, first, second, process, drift)
        axes = {"batch": len(self.process.series.values), "pair": len(first)}
        return None if found is None else self._checked("covariance", found, steps, axes)

    @property
    def _batch_and_series(self) -> dict[str, int]:
        return dict(zip(("batch", "series"), self.process.series.values.shape, strict=False))

    @contextmanager
    def _running(self, seed: int) -> Iterator[None]:
        with (
            _seeded(seed, self.process.series),
            torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()),
        ):
            yield

    def _checked(self, method: str, found: Any, steps: int, axes: dict[str, int]) -> Tensor:
        series = self.process.series
        who = f"{type(self.process).__name__}.{method} of the dynamics {self.dynamics_name}"
        axes = axes | {"window": series.lead(steps).shape[1]}
        if not isinstance(found, Tensor) or list(found.shape) != list(axes.values()):
            what = f"shape {list(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise MortorchError(
                f"{who} must return a tensor [{', '.join(axes)}] = {list(axes.values())} for steps={steps}, "
                f"but returned {what}; the window is that of series.lead(steps)"
            )
        if not found.isfinite().all():
            row = int((~found.isfinite()).nonzero()[0, -2])
            place = f"pair {row}" if "pair" in axes else series.names[row]
            raise MortorchError(f"{who} returned values that are not finite (first for {place})")
        return (found if self.differentiable else found.detach()).to(series.values)
