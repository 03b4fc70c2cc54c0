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

    A check that fails raises nothing, and one that does not apply passes. Nothing is printed, and the global random
    generators are left as they were.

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
