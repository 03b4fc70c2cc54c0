"""The tables of the interactive panel: what the runs found about each population."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mortorch.actuarial.update.result import ABOUT_THE_DEATHS
from mortorch.evaluation.ranking.notes import FAIR_COVERAGE
from mortorch.forecast.checks.failure import FINDINGS, by_check, stored_failures
from mortorch.report import headlines, update
from mortorch.report.labels import label_of, shown, span
from mortorch.report.pages.explorer import Rows
from mortorch.report.plot_data import scores_by

Records = Mapping[str, Mapping[str, Any]]
"""The content of each run's metrics.json, by the name of its model, best first."""

_ERRORS = ("mdape", "log_mae", "crps")  # they stand before the coverages
_ABOUT_COVERAGES = "Judge the intervals by the deaths inside their range, which always allows for chance deaths."


def failed_checks(records: Records) -> Rows | None:
    """None if no run was checked."""
    failures = {name: failed for name, record in records.items() if (failed := stored_failures(record)) is not None}
    if not failures:
        return None
    rows = [
        (name, failure.population, f"{check}: {FINDINGS.get(check, 'failed')}", failure.detail, failure.remedy)
        for name, failed in failures.items()
        for check, group in by_check(failed).items()
        for failure in group
    ]
    table = pd.DataFrame(rows, columns=["Model", "Population", "Check", "What was found", "Remedy"])
    unchecked = ", ".join(name for name in records if name not in failures)
    return Rows("Failed checks", _named(table, len(records)), f"Not checked: {unchecked}." * bool(unchecked))


def results(records: Records) -> list[Rows]:
    """Life expectancies, values, and the change since last year."""

    def rows(title: str, table_of: Callable[[Any], pd.DataFrame], about: Callable[[Any], str], entry: str) -> Rows:
        having = {name: record for name, record in records.items() if record.get(entry)}
        tables = [table_of(record).assign(Model=name) for name, record in having.items()]
        table = pd.concat([pd.DataFrame(columns=["Model"]), *tables], ignore_index=True)
        if "Age" in table:
            table = table.sort_values("Age", kind="stable").astype({"Age": "Int64"})
        return Rows(title, _named(table, len(records)), " ".join(dict.fromkeys(map(about, having.values()))))

    return [
        rows("Period life expectancy, in years", headlines.life_expectancies, lambda _: "", "life_expectancy"),
        rows("Values", headlines.values, lambda record: record["valuation"].get("terms", ""), "valuation"),
        rows("The change since last year", lambda record: update.changes(record["update"]), lambda _: "", "update"),
        rows(
            "Actual and expected deaths",
            lambda record: update.deaths(record["update"]),
            lambda _: ABOUT_THE_DEATHS,
            "update",
        ),
    ]


def scores(errors: Mapping[str, pd.DataFrame]) -> list[Rows]:
    """From each model's `cell_errors`."""
    if not errors:
        return []
    table, years = scores_by(errors, "population"), next(iter(errors.values()))["year"]
    table = table[sorted(table, key=lambda name: (name != "model", name not in _ERRORS, name != "mdape"))]
    texts = {label_of(name): [shown(name, value) for value in column.tolist()] for name, column in table.items()}
    about = _ABOUT_COVERAGES * (FAIR_COVERAGE in table)
    return [Rows(f"Scores in {span(years.min(), years.max())}", _named(pd.DataFrame(texts), len(errors)), about)]


def _named(table: pd.DataFrame, models: int) -> pd.DataFrame:
    """A lone model needs no name."""
    return table if models > 1 else table.drop(columns="Model")
