"""A forecast's tables as one Excel workbook, with a first sheet that explains them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch._utils.arguments import checked
from mortorch.actuarial.export.spreadsheet import Sheet, write_sheets
from mortorch.actuarial.tables.closing import OldAges
from mortorch.actuarial.tables.expectancy_table import life_expectancy_table
from mortorch.actuarial.tables.probabilities import generational_table, improvement_table, qx_table
from mortorch.actuarial.update.result import ABOUT_THE_DEATHS, Update
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast
from mortorch.forecast.forecast import PathCount
from mortorch.version import __version__

_PROBABILITY, _PERCENT, _AMOUNT = "0.000000", "0.00%", "#,##0.0000"
_TERMS_IN_PERCENT = ("interest", "indexation")


@checked()
def write_workbook(
    path: str | Path,
    forecast: Forecast | MortalityData,
    past: MortalityData | None = None,
    valuation: pd.DataFrame | None = None,
    about: Mapping[Any, Any] | None = None,
    *,
    update: Update | None = None,
    ages: Sequence[int] | None = None,
    paths: PathCount | None = None,
    close: bool = True,
    progress: bool = False,
) -> None:
    """Writes period and generational death probabilities, life expectancies and improvements to an .xlsx file.

    Args:
        path: The file.
        forecast: A forecast, or the rates of a scenario. A whole generational table needs `generational_horizon`
            periods.
        past: The observed years behind the forecast, for their life expectancies.
        valuation: A table such as `value_table` gives, which gets a sheet of its own.
        about: Further rows for the first sheet, as topic and text.
        update: What `explain_update` gives, which gets sheets of its own.
        ages: Those of the life expectancies; see `life_expectancy_table`.
        paths: The number of sampled paths for the bounds of the life expectancies.
        close: Whether Kannisto's law may replace or extend the oldest ages.
        progress: Whether long work shows a progress bar.
    """
    if Path(path).suffix.lower() != ".xlsx":
        raise MortorchError(f"the name of a workbook ends in .xlsx, unlike {path}")
    forecast = Forecast.of(forecast)
    expectancies = life_expectancy_table(forecast, past, ages, paths, close, progress=progress)
    closed = OldAges.of_forecast(forecast, close).closed(forecast)
    explained = [
        (Sheet("Period qx", qx_table(closed), 2, _PROBABILITY), _about_periods(closed.grid)),
        (Sheet("Generational qx", generational_table(closed), 2, _PROBABILITY), _about_generations(forecast, close)),
        (Sheet("Life expectancy", expectancies, 5), _about_expectancies(expectancies, forecast.level)),
        (
            Sheet("Improvement", improvement_table(closed), 2, _PERCENT),
            "The yearly fall of the death probability, 1 - q(year) / q(year before), by age and year.",
        ),
    ]
    if valuation is not None:
        valuation = valuation.dropna(axis=1, how="all")  # the terms that do not apply
        labels = valuation.filter(["population", "age"])
        valuation = valuation[[*labels, *valuation.columns.drop(labels.columns)]]
        sheet = Sheet("Valuation", valuation, labels.shape[1], _AMOUNT, dict.fromkeys(_TERMS_IN_PERCENT, _PERCENT))
        explained.append((sheet, _about_values(valuation, forecast.level)))
    if update is not None:
        explained += _update_sheets(update)
    rows = {"Made by": f"mortorch {__version__}" + " from simulated data" * forecast.grid.simulated, **(about or {})}
    if steps := [step.description for step in forecast.transforms if step.kind != "closed"]:
        rows.setdefault("Basis", " ".join(steps))
    rows["Years"] = (
        f"The tables cover {closed.grid.year_labels[0]} to {closed.grid.year_labels[-1]}. "
        "The later a year, the more it rests on the assumption that past trends go on."
    )
    rows["Oldest ages"] = expectancies.attrs["note"]
    rows |= {f"Sheet {sheet.name}": text for sheet, text in explained}
    first = Sheet("About", pd.DataFrame(rows.items(), columns=["Topic", "Explanation"]))
    write_sheets(Path(path).expanduser(), [first, *(sheet for sheet, _ in explained)], progress)


@checked()
def generational_horizon(grid: Grid, close: bool = True) -> int:
    """The periods that a forecast on these ages needs to follow its youngest people to the end of the table.

    Args:
        grid: That of the data or the forecast.
        close: Whether Kannisto's law may extend the oldest ages.
    """
    return (OldAges.of(grid, close).last_age - grid.ages[0]) // grid.year_step + 1


def _update_sheets(update: Update) -> list[tuple[Sheet, str]]:
    steps = update.by_step()
    changes = Sheet("Update", steps, steps.filter(["population", "age"]).shape[1], _AMOUNT), update.describe()
    deaths = Sheet("Actual and expected", update.deaths, 2, "#,##0.0", {"ratio": _PERCENT})
    return [changes, *[(deaths, ABOUT_THE_DEATHS)] * bool(len(update.deaths))]


def _about_periods(grid: Grid) -> str:
    text = "The probability q of dying within a year, by age and calendar year: q = 1 - exp(-m) for the death rate m."
    if set(grid.age_widths) - {1, None}:
        text += " A row for a group of n ages bears its first age, and holds 1 - exp(-n m) for the whole group."
    if grid.year_step > 1:
        text += f" A column stands for the {grid.year_step} years that begin with its heading."
    if grid.last_age is None:
        text += f" The row for age {grid.ages[-1]} holds for each higher age too."
    return text


def _about_generations(forecast: Forecast, close: bool) -> str:
    text = (
        "The probability of dying within a year, by year of birth (rows) and age (columns). A cell belongs to the "
        "calendar year 'year of birth + age', and is empty if that year is not forecast."
    )
    needed = generational_horizon(forecast.grid, close)
    if int(forecast.projected[:, 0].sum(1).min()) >= needed:
        return text
    warn(f"the generational table lacks the old ages of its youngest cohorts; they need a horizon of {needed}")
    return f"{text} The forecast ends before the youngest cohorts reach the last age."


def _about_expectancies(table: pd.DataFrame, level: float) -> str:
    text = (
        "The years left to live at an age. A period value uses the death rates of its year alone. A cohort value "
        "follows those who reach the age in that year through the later years."
    )
    if paths := table.attrs["paths"]:
        text += f" Lower and upper bound a {level * 100:g}% interval, from {paths:,} sampled paths."
    return text


def _about_values(table: pd.DataFrame, level: float) -> str:
    text = "The column 'value' is the value on the central forecast, on the terms that stand beside it."
    if "lower" in table:
        text += f" Lower and upper bound a {level * 100:g}% interval."
    return text + " The mean is that over the sampled paths." * ("mean" in table)
