"""A run's headline results from its metrics.json, in the words that the terminal and the report share."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from mortorch.errors import counted
from mortorch.evaluation.ranking.notes import FAIR_COVERAGE
from mortorch.forecast.checks.failure import FINDINGS
from mortorch.report.labels import label_of, shown

SCORED_PARTS = {
    "test": "Scores on the test years",
    "validation": "Scores on the validation years",
    "backtest": "Scores of the backtest",
    "cross_validation": "Scores of the cross-validation",
}
_WHOLE_FROM, _DIGITS, _FEWEST_DECIMALS = 10_000, 4, 2
_NOTABLE_GAP = 0.02  # between the two coverages
_ABOUT_COVERAGES = (
    "Intervals for the underlying rates leave out chance deaths, so they hold fewer of the observed rates than their "
    "level says. The 95% range of the deaths allows for that chance."
)


def account(metrics: Mapping[str, Any]) -> dict[str, str]:
    """What was read, fitted and forecast, and how the checks went."""
    told = metrics.get("account") or {"Data": metrics["data"], "Model": metrics["model"]}
    failed = Counter(failure["check"] for failure in metrics.get("checks", ()))
    verdicts = [
        f"{name} failed for {count} of {counted(len(metrics['jump_off']), 'population')}: {FINDINGS[name]}"
        for name, count in failed.items()
    ]
    adjusted = {"Adjusted": metrics["adjustment"]["note"]} if metrics.get("adjustment") else {}
    if steps := metrics.get("transforms"):
        adjusted["Basis"] = "\n".join(steps)
    if one_year := metrics.get("valuation", {}).get("one_year"):
        left_out = f" Left out as not converged: {counted(one_year['not_converged'], 'refit')}."
        adjusted["One year"] = one_year["method"] + left_out * bool(one_year["not_converged"])
    return {**told, **adjusted, "Checks": "\n".join(verdicts) or "all passed"}


def life_expectancies(metrics: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each population and age, with the value now and at the horizon."""
    rows = metrics.get("life_expectancy", {}).get("values", ())
    if not rows:
        return pd.DataFrame()
    is_ragged = len({row["year"] for row in rows}) > 1

    def now(row: Mapping[str, Any]) -> dict[str, str]:
        if is_ragged:
            return {"Last year": str(row["year"] or ""), "In that year": _years(row["value"])}
        return {f"In {row['year']}": _years(row["value"])} if row["year"] else {}

    return pd.DataFrame(
        {"Population": row["population"], "Age": row["age"], **now(row)}
        | {f"In {row['horizon_year']}": _years(row["horizon_value"])}
        | _interval(metrics, *(_years(row.get(end)) for end in ("horizon_lower", "horizon_upper")))
        for row in rows
    )


def values(metrics: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each value of the valuation."""
    rows = metrics.get("valuation", {}).get("values", ())
    text = amounts(row["value"] for row in rows)
    return pd.DataFrame(
        {label_of(key): row[key] for key in row if key not in ("value", "lower", "upper", "mean")}
        | {"Value": text(row["value"])}
        | _interval(metrics, *(text(row.get(end)) for end in ("lower", "upper")))
        for row in rows
    )


def valuation_figures(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Each capital under its name and with its level, which runs of earlier releases have not stored."""
    figures = metrics.get("valuation", {})
    stress, one_year = figures.get("stress", {}), figures.get("one_year", {})
    level = f" at {figures['capital_level'] * 100:g}%" if "capital_level" in figures else ""
    by_label = {
        "Provision (mean of the sum over all populations)": figures.get("provision"),
        f"Run-off value at risk{level}": figures.get("value_at_risk"),
        f"Run-off capital{level} (that less the provision)": figures.get("scr"),
        "Best estimate (the sum on the central forecast)": stress.get("best_estimate"),
        "Standard stress, set for 99.5% over one year": stress.get("capital"),
        "  from death probabilities 20% lower (longevity)": stress.get("longevity") or None,
        "  from death probabilities 15% higher (mortality)": stress.get("mortality") or None,
        f"One-year capital{level} (above the best estimate)": one_year.get("capital"),
        "  its Monte Carlo standard error": one_year.get("standard_error"),
        "Change if the last year had 10% more deaths": figures.get("last_year_plus_10pct"),
    }
    text = amounts(by_label.values())
    return {label: text(amount) for label, amount in by_label.items() if amount is not None}


def amounts(values: Iterable[float | None]) -> Callable[[float | None], str]:
    """Writes amounts that stand together with one number of decimals, which the largest of these values decides."""
    largest = max((abs(value) for value in values if value and math.isfinite(value)), default=1)
    decimals = 0 if largest >= _WHOLE_FROM else max(_FEWEST_DECIMALS, _DIGITS - 1 - math.floor(math.log10(largest)))
    return lambda value: "" if value is None else f"{value:z,.{decimals}f}"


def about_coverages(figures: Mapping[str, Any]) -> str:
    """A remark for the scores of a run whose own intervals hold notably less than the range of the deaths."""
    return _ABOUT_COVERAGES * (figures.get(FAIR_COVERAGE, 0) - figures.get("picp", 1) > _NOTABLE_GAP)


def scores(figures: Mapping[str, Any], names: tuple[str, ...] | None = None) -> dict[str, str]:
    """By their labels; those in `names`, or all."""
    return {label_of(name): shown(name, figures[name]) for name in names or figures if name in figures}


def _interval(metrics: Mapping[str, Any], lower: str, upper: str) -> dict[str, str]:
    return {f"{metrics['level'] * 100:g}% interval": f"{lower} to {upper}"} if lower else {}


def _years(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"
