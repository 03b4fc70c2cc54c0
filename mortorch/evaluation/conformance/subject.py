"""A model under test, with the data and the settings of its brief fits."""

import copy
import io
import random
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch.data import MortalityData, simulate
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast
from mortorch.forecast.checks import unchecked
from mortorch.models.declaration import DataNeeds, Model
from mortorch.training.fit import fit_with, resolved, restricted
from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import changed_settings
from mortorch.training.options import Options

TEST_PERIODS = 3
_AGES, _YEARS, _POPULATIONS = (60, 73), (1990, 2022), 4
_BRIEF = {
    "ensemble.size": 2,
    "trainer.max_epochs": 2,
    "trainer.batch_size": 256,
    "trainer.progress": False,
    "intervals.paths": 40,
}

Outcome = dict[str, Any]
"""The results of a fit by name: tensors, tables, or what `==` can compare."""


class Fault(Exception):
    """The model fails a check. The message says how."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Fault(otherwise)


@contextmanager
def isolated() -> Iterator[None]:
    """Swallows output and warnings, and restores the global random generators."""
    python_state, numpy_state, sink = random.getstate(), np.random.get_state(), io.StringIO()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    try:
        with (
            torch.random.fork_rng(devices),
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(sink),
            redirect_stderr(sink),
            unchecked(),
        ):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def seed_global_generators(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


@dataclass(frozen=True, eq=False)
class Subject:
    """`data` holds the training years, and `whole` the test years too."""

    model: Model | Fitted
    data: MortalityData
    whole: MortalityData
    options: Options

    @classmethod
    def of(cls, model: Any, data: MortalityData | None, options: Options) -> Self:
        example = simulate(years=_YEARS).select(ages=_AGES)
        model, options = resolved(model, example, options)
        whole = _enough_of(example, model.declaration().all_needs()) if data is None else data.trimmed()
        if len(whole.years) <= 2 * TEST_PERIODS:
            raise MortorchError(f"the checks need more than {2 * TEST_PERIODS} periods, unlike {whole}")
        given = changed_settings(options)
        options = options.with_settings({name: value for name, value in _BRIEF.items() if name not in given})
        train, options = restricted(whole, options, years=(whole.years[0], whole.years[-1 - TEST_PERIODS]))
        return cls(model, train, whole, options)

    def fresh_model(self) -> Model | Fitted:
        """A copy that no fit has touched, so that what one check leaves in a model does not fail the others."""
        return self.model if isinstance(self.model, Fitted) else copy.deepcopy(self.model)

    def fit(self, data: MortalityData | None = None, settings: Mapping[str, Any] | None = None) -> Fitted:
        """The global generators always start alike, so that a model that draws from them fails only one check."""
        seed_global_generators(0)
        return fit_with(self.fresh_model(), data or self.data, self.options.with_settings(settings or {}))

    @cached_property
    def fitted(self) -> Fitted:
        return self.fit()

    @cached_property
    def forecast(self) -> Forecast:
        return forecast_of(self.fitted)


def _enough_of(example: MortalityData, needs: DataNeeds) -> MortalityData:
    return example.select(example.populations[: max(_POPULATIONS, needs.least_populations)])


def networks_in(fitted: Fitted) -> Iterator[Fitted]:
    if fitted.declaration().family == "network":
        yield fitted
    for part in fitted.holdings().parts:
        yield from networks_in(part)


def forecast_of(fitted: Fitted, data: MortalityData | None = None, horizon: int = TEST_PERIODS) -> Forecast:
    seed_global_generators(0)
    return fitted.forecast(horizon, data)


def outcome_of(fitted: Fitted) -> Outcome:
    """All that a user gets from a predictor, but for its summary, which echoes settings and tells the time."""
    forecast = fitted.forecast(TEST_PERIODS)
    outcome: Outcome = {"the years": forecast.years, "the rates": forecast.rate}
    if forecast.has_intervals:
        outcome["the bounds"] = torch.stack([forecast.lower, forecast.upper])
    if forecast.sampler is not None:
        outcome["the paths"] = forecast.sample(forecast.paths, forecast.seed)
    return outcome | _findings_of(fitted)


def _findings_of(fitted: Fitted) -> Outcome:
    findings: Outcome = {f"the table {name}": table for name, table in fitted.tables().items()}
    for number, part in enumerate(fitted.holdings().parts, 1):
        findings |= {f"{name} of part {number}": found for name, found in _findings_of(part).items()}
    return findings | {"the validation loss": fitted.summary.get("val_loss")}


def differences(first: Outcome, second: Outcome, tolerance: float = 0.0) -> list[str]:
    """The names of the results that are not the same."""
    return [name for name in first | second if not _same(first.get(name), second.get(name), tolerance)]


def _same(first: Any, second: Any, tolerance: float) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        return first.shape == second.shape and torch.allclose(first, second, tolerance, 0, equal_nan=True)
    if isinstance(first, pd.DataFrame):
        try:
            pd.testing.assert_frame_equal(first, second, check_exact=False, rtol=tolerance, atol=tolerance)
        except AssertionError:
            return False
        return True
    return bool(first == second)
