"""Runs the checks on a model, and gathers their verdicts."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.errors import check_choice
from mortorch.evaluation.conformance import properties, setting_trials
from mortorch.evaluation.conformance.subject import Fault, Subject, isolated
from mortorch.training.options import Options

CHECKS: dict[str, Callable[[Subject], str]] = {
    "forecast": properties.check_forecast,
    "seed": properties.check_seed,
    "save_and_load": properties.check_save_and_load,
    "test_years": properties.check_test_years,
    "batch": properties.check_batch,
    "population_order": properties.check_population_order,
    "missing_cells": properties.check_missing_cells,
    "paths": properties.check_paths,
    "holdings": properties.check_holdings,
    "data_needs": properties.check_data_needs,
    "settings": setting_trials.check_settings,
}
"""Each check returns what it found to hold, or raises."""


@checked()
def check_model(
    model: Any, data: MortalityData | None = None, *, checks: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Tests whether a model keeps the contract of all models, by many brief fits to small data.

    A check that fails raises nothing, and one that does not apply passes and says why. Nothing is printed, and the
    global random generators are left as they were. The checks are:

    - `forecast`: The rates are finite and positive, and lie between their bounds.
    - `seed`: The same seed gives the same results, whatever the global generators of torch, NumPy and Python hold.
    - `save_and_load`: A loaded checkpoint gives the same forecast, paths, tables and summary.
    - `test_years`: Later years do not reach the forecast through an earlier fit or forecast, other examples or the
      level of the validation data.
    - `batch`: A trained network predicts the same for an example in any batch.
    - `population_order`: The predictor gives the same rates for the populations in reverse order. So does a new
      fit; if it is random, it may differ by four times what another seed changes.
    - `missing_cells`: What a missing cell holds changes nothing.
    - `paths`: The shares of sampled paths below the 10%, 50% and 90% quantiles are right to 6 points in each year.
    - `holdings`: The predictor has the paths, module and fitted rates that its `holdings()` claims, and continues
      from where it says.
    - `data_needs`: The model takes rates without exposures, grouped ages and a single population, unless its
      `declaration()` rules them out.
    - `settings`: Each setting either changes the result or a file, or is named in one warning and changes nothing.
      If the model uses them, the choice of devices, `trainer.deterministic`, `ensemble.chunk` and the progress bar
      are not tried.

    Args:
        model: Whatever `mortorch.fit` takes: a model, its name, or an ensemble to fine-tune.
        data: Small data that suits the model. Its last three years serve as test years. By default it is four
            simulated populations at ages 60-73 in 1990-2022.
        checks: The names of the checks to run; by default all.
        **options: Keywords of `mortorch.fit`. By default two members train for two epochs.

    Returns:
        A row for each check, with the columns check, passed and detail.
    """
    for name in checks or ():
        check_choice("each of checks", name, CHECKS)
    with isolated():
        subject = Subject.of(model, data, Options(**options))
        rows = [(name, *_verdict(CHECKS[name], subject)) for name in CHECKS if checks is None or name in checks]
    return pd.DataFrame(rows, columns=["check", "passed", "detail"])


def _verdict(check: Callable[[Subject], str], subject: Subject) -> tuple[bool, str]:
    try:
        return True, check(subject)
    except Fault as fault:
        return False, str(fault)
    except Exception as error:  # a user's model may raise anything
        return False, f"{type(error).__name__}: {error}"
