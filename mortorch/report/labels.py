"""Columns and their values in words for people. Files keep the columns' own names, and shares as fractions."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from mortorch.data import Grid
from mortorch.errors import counted, listing
from mortorch.evaluation.ranking.export import number, without_empty_columns
from mortorch.evaluation.ranking.notes import FAIR_COVERAGE, notes_below
from mortorch.evaluation.ranking.populations_won import POPULATIONS_WON
from mortorch.evaluation.ranking.seeds import SPREAD_ENDING

_LABELS = {
    "bias": "Bias of the rate",
    "mae": "Mean absolute error",
    "mse": "Mean squared error",
    "rmse": "Root mean squared error",
    "mape": "Mean percentage error",
    "mdape": "Median percentage error",
    "deviance": "Mean Poisson deviance",
    "picp": "Observed rates inside the interval",
    FAIR_COVERAGE: "Deaths inside their 95% range",
    "mpiw": "Mean interval width",
    "crps": "CRPS of the log rate",
    "log_mae": "Mean absolute log error",
    "log_mse": "Mean squared log error",
    "e0_mae": "Error of life expectancy at birth (years)",
    "e65_mae": "Error of life expectancy at 65 (years)",
    "annuity_mae": "Error of an annuity",
    "crps_noise": "CRPS of counting noise",
    "e0_coverage": "Life expectancies inside the interval",
    "e0_path_coverage": "Whole paths of life expectancy inside the band",
    "cohort_annuity_mae": "Error of a cohort annuity",
    "ae_mae": "Log error of total deaths",
    "ae_coverage": "Total deaths inside the interval",
    "summed_ae_coverage": "Deaths of sums of populations inside the interval",
    "variogram": "Variogram score",
    "skill": "Skill",
    "skill_lower": "Skill, lower bound",
    "skill_upper": "Skill, upper bound",
    "win_rate": "Win rate",
    "populations_won_mse": "Populations won by squared error",
    "populations_won_mdape": "Populations won by median error",
    "in_set": "May be the best",
    "set_p": "p-value of being the best",
    "dm_p": "p-value against the first (squared log errors)",
    "missing": "Missing cells",
    "saw_test_years": "Has seen the test years",
    "unverified": "Unverified",
    "seconds": "Seconds of training",
    "n_parameters": "Parameters",
    "log_likelihood": "Log-likelihood",
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "delta_aic": "AIC above the best",
    "delta_aicc": "AICc above the best",
    "delta_bic": "BIC above the best",
    "n_observations": "Cells fitted",
    "mse_log": "Mean squared error of the fitted log rates",
    "total_deviance": "Deviance",
    "cells": "Cells scored",
    "pearson_dispersion": "Pearson dispersion",
    "val_loss": "Validation loss",
    "substituted_cells": "Cells without deaths",
    "lead": "Years ahead",
    "cohort": "Year of birth",
    "share": "Share of cells",
    "variance": "Variance of the log rate",
    "attribution": "Net effect",
    "effect": "Effect on the value",
    "absolute": "Without signs",
    "lower": "Lower bound",
    "upper": "Upper bound",
}
_SHARES = ("mape", "mdape", "picp", "skill", "skill_lower", "skill_upper", "win_rate", *POPULATIONS_WON, "share")
_LESS_COMMON = "mse mae deviance mpiw interval_score log_score log_mae annuity_mae set_p dm_p epochs".split()
_NAMING_A_ROW = ("source", "rank", "group")
_COVERAGE = re.compile(r"coverage_(\d+)")
_NAMED_POPULATIONS = 4
_MINUTE, _HOUR = 60, 3600


def label_of(column: str) -> str:
    if level := _COVERAGE.fullmatch(column):
        return f"Deaths inside their {level[1]}% range"
    if column.endswith(SPREAD_ENDING) and (score := column.removesuffix(SPREAD_ENDING)) in _LABELS:
        return f"{_LABELS[score]}, spread over seeds"
    return _LABELS.get(column) or column[:1].upper() + column[1:].replace("_", " ")


def notes_of(board: pd.DataFrame) -> list[str]:
    """A leaderboard's notes, which name columns as the files do, with their labels instead."""
    columns = {*board.columns, *(board.attrs.get(key) for key in ("ranked_by", "skill_loss"))}
    return [with_labels(note, columns - {"missing"}) for note in notes_below(board)]  # which is a word as well


def with_labels(text: str, columns: Collection[str]) -> str:
    """The text with the label of each of these columns in place of its name."""
    labels = {name: f'"{_LABELS[name]}"' for name in columns if name in _LABELS}
    return re.sub(r"\w+", lambda word: labels.get(word[0], word[0]), text)


def main_columns(board: pd.DataFrame, wanted: Collection[str] = ()) -> pd.DataFrame:
    """A leaderboard that fits on a screen: without the less common scores, unless they are `wanted`.

    The score that ranks comes first, and the two coverages stand together.
    """
    table, ranked_by = without_empty_columns(board), board.attrs.get("ranked_by")
    spreads = [f"{name}{SPREAD_ENDING}" for name in board if name != ranked_by]
    names = [name for name in table if name not in (*_LESS_COMMON, *spreads) or name in (*wanted, ranked_by)]
    if {"picp", FAIR_COVERAGE} <= set(names):
        names.remove(FAIR_COVERAGE)
        names.insert(names.index("picp"), FAIR_COVERAGE)
    leading = [name for name in (*_NAMING_A_ROW, ranked_by, f"{ranked_by}{SPREAD_ENDING}") if name in names]
    return table[list(dict.fromkeys([*names[:1], *leading, *names]))]


def is_share(column: str) -> bool:
    score = column.removesuffix(SPREAD_ENDING)
    return score in _SHARES or score.endswith("_coverage") or bool(_COVERAGE.fullmatch(score))


def shown(column: str, value: Any) -> str:
    """A share in percent, a truth as yes or no, and any other number with four digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if is_share(column) and isinstance(value, float) and value == value:
        return f"{value:.1%}" if abs(value) >= 0.1 else f"{value:.2%}"
    return number(value)


def span(first: object, last: object) -> str:
    return f"{first}" if first == last else f"{first} to {last}"


def years_of(grid: Grid) -> str:
    return span(grid.years[0], grid.last_year)


def duration(seconds: float) -> str:
    if seconds >= 2 * _HOUR:
        return f"{seconds / _HOUR:.1f} hours"
    if seconds >= 2 * _MINUTE:
        return f"{seconds / _MINUTE:.0f} minutes"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2f} s"


def described(grid: Grid) -> str:
    """Such as: 2 populations (SWE_female, SWE_male), ages 0 to 100, years 1950 to 2019."""
    populations = counted(len(grid.populations), "simulated population" if grid.simulated else "population")
    ages, years = span(grid.age_labels[0], grid.age_labels[-1]), years_of(grid)
    return f"{populations} ({listing(grid.populations, _NAMED_POPULATIONS)}), ages {ages}, years {years}"
