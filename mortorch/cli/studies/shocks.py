"""The results of Schnürch (2022), chapter 5, and its eight treatments of 2020 scored on the years that followed."""

from dataclasses import replace
from typing import Any

import pandas as pd

from mortorch import actuarial, dynamics
from mortorch._utils.arguments import NonNegative, checked
from mortorch.cli.studies.study import Study
from mortorch.data import MortalityData, read_weekly
from mortorch.evaluation import cell_errors, holm, normality_tests, summarise, summarise_by
from mortorch.models import CBD, LeeCarter
from mortorch.procedures import TwoWindow
from mortorch.procedures.search import silently
from mortorch.report.pages.page import Sections
from mortorch.report.plots import shocks as shock_plots
from mortorch.report.plots.forecasts import curves
from mortorch.report.plots.scores import valuations as valuation_plot
from mortorch.report.tables import beside_published
from mortorch.training.fit import Model, fit_with
from mortorch.training.fitted import Fitted
from mortorch.training.losses import SquaredError

_SHOCK, _WINDOW, _FIRST_YEAR = 2020, 30, 1900
_CONTRACTS = {
    "annuity": actuarial.Annuity(65, 30, interest=0.005),
    "assurance": actuarial.Assurance(35, 30, interest=0.005),
}
_SCORES = ["bias", "mdape", "picp", "mpiw", "interval_score"]


def _treatments(study: Study, sexes: list[str], last: int, two_windows: bool = True) -> dict[str, Fitted]:
    """Lee-Carter by SVD on the 30 years up to `last`; shock parameters come from all years since 1900."""
    history = study.data.select(sexes=sexes, years=(_FIRST_YEAR, last))
    recent, model = history.select(years=(last - _WINDOW + 1, last)), LeeCarter("svd")
    plain = {
        "rwd": dynamics.RandomWalk(),
        "arima": dynamics.ARIMA(),
        "best_estimate": dynamics.BestEstimate(years=[_SHOCK]),
    }
    plain |= {"intervention": dynamics.Intervention(), "lognormal": dynamics.Lognormal()}
    if last < _SHOCK:
        del plain["best_estimate"]
    shocks = {
        "pot": dynamics.PeaksOverThreshold(),
        "jump": dynamics.TransitoryJumps(),
        "regime_switching": dynamics.RegimeSwitching(),
    }
    fits = {
        name: fit_with(model, recent, replace(study.options, dynamics=treatment))
        for name, treatment in plain.items()
        if two_windows
    }
    outer: Model = TwoWindow(model, _WINDOW) if two_windows else model
    return fits | {
        name: fit_with(outer, history, replace(study.options, dynamics=treatment)) for name, treatment in shocks.items()
    }


def _scored(fits: dict[str, Fitted], test: MortalityData) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Scores overall and by year."""
    cells = {
        name: cell_errors(fitted.forecast(test.years[-1] - fitted.grid.years[-1]), test)
        for name, fitted in fits.items()
    }
    overall = pd.DataFrame([{"dynamics": name, **summarise(errors)} for name, errors in cells.items()])
    by_year = pd.concat(
        {name: summarise_by(errors, "year") for name, errors in cells.items()}, names=["dynamics"]
    ).reset_index(0)
    return overall[["dynamics", *_SCORES]], by_year[["dynamics", "year", *_SCORES]]


@checked("study")
def statistics(study: Study, weekly: str | None) -> Sections:
    data = study.data.select(years=(_FIRST_YEAR, _SHOCK))
    totals = data.select(sexes=["total"])
    ranked = actuarial.worst_years(totals).groupby("population")["year"].agg(lambda years: " ".join(map(str, years)))
    ranked = ranked.rename(dict(zip(totals.populations, totals.grid.countries, strict=True))).to_frame("worst_years")
    rates = actuarial.standardised_rates(study.data.select(sexes=["total"], years=(2000, study.data.years[-1])))
    sections: dict[str, Any] = {
        "Table 5.2: the years of the lowest improvement": beside_published(ranked, study.published, "country"),
        "Years of progress lost in 2020": actuarial.years_lost(data, _SHOCK),
        "Age-standardised rates": curves(rates, "year", "rate", "population", "age-standardised death rate"),
    }
    if weekly:
        deaths = read_weekly(weekly, sorted(set(totals.grid.countries)), ["total"], (_SHOCK - 4, _SHOCK))
        sections["Weekly excess"] = actuarial.excess_deaths(deaths.group_ages([40, 60, 70, 80, 90]), _SHOCK)
        sections["Weekly excess deaths in 2020"] = shock_plots.excess_deaths(sections["Weekly excess"])
        sections["Cumulative excess deaths in 2020"] = shock_plots.excess_deaths(
            sections["Weekly excess"], "cumulative_ratio"
        )
    return sections


def normality(study: Study) -> Sections:
    fits = {
        last: fit_with(LeeCarter("svd"), study.data.select(years=(last - _WINDOW + 1, last)), study.options)
        for last in (_SHOCK - 1, _SHOCK)
    }
    table = pd.DataFrame(
        {f"p_{last}": normality_tests(fitted).set_index("series")["p_value"] for last, fitted in fits.items()}
    )
    table[[f"rejected_{last}" for last in fits]] = holm(table.to_numpy().ravel()).reshape(table.shape) < 0.05
    return {
        "Table 5.4: Shapiro-Wilk tests, rejected at 5% after Holm's correction": beside_published(
            table, study.published, "population"
        )
    }


def impact(study: Study) -> Sections:
    old, rows = study.data.select(ages=(60, 90)), []
    cases = {
        "LC by SVD": (LeeCarter("svd"), study.data, None),
        "LC by Poisson": (LeeCarter(), study.data, None),
        "CBD": (CBD(), old, SquaredError()),
    }
    for name, (model, data, loss) in cases.items():
        for after, timing in enumerate(("in the jump-off year", "a year before")):
            with silently():  # the warning of a shock at the jump-off is the point here
                fits = actuarial.shock_impact(
                    model, data, _SHOCK, after, _WINDOW, **replace(study.options, loss=loss).arguments()
                )
                forecasts = [fitted.forecast(30) for fitted in fits]
            for kind, contract in _CONTRACTS.items():
                if contract.age >= data.ages[0]:
                    real, other = (
                        actuarial.value_table(contract, forecast, "bounds").set_index("population")
                        for forecast in forecasts
                    )
                    change, widening = (
                        real["value"] / other["value"] - 1,
                        (real["upper"] - real["lower"]) / (other["upper"] - other["lower"]),
                    )
                    rows.append(
                        pd.DataFrame({"case": f"{name}, {timing}, {kind}", "change": change, "widening": widening})
                    )
    table = pd.concat(rows).reset_index()
    extremes = {
        case: {
            "change": part["change"][part["change"].abs().idxmax()],
            "of": part["population"][part["change"].abs().idxmax()],
            "widening": part["widening"].max(),
        }
        for case, part in table.groupby("case", sort=False)
    }
    summary = beside_published(pd.DataFrame.from_dict(extremes, orient="index"), study.published, "case")
    return {"Largest impact: real 2020 against its best estimate": summary, "Impact by population": table}


def bic(study: Study) -> Sections:
    tables = {name: fitted.tables() for name, fitted in _treatments(study, ["total"], _SHOCK).items()}
    table = pd.DataFrame({name: tidy["dynamics"].set_index("series")["bic"] for name, tidy in tables.items()})
    table["lowest"] = table.drop(columns="best_estimate").idxmin(axis=1)
    return {
        "BIC: of the increments 1992-2020; best_estimate has one fewer, and does not compete": table.reset_index(),
        "Regime probabilities": shock_plots.shock_probabilities(tables["regime_switching"]["shock_probabilities"]),
    }


def backtest(study: Study) -> Sections:
    fits = _treatments(study, ["female", "male"], 2010)
    fits |= {
        f"{name}, one window": fitted for name, fitted in _treatments(study, ["female", "male"], 2010, False).items()
    }
    return _score_sections(
        "Backtest: fit to 2010, test 2011-2020", *_scored(fits, study.data.select(years=(2011, _SHOCK)))
    )


def outcome(study: Study) -> Sections:
    test = study.data.select(years=(_SHOCK + 1, _SHOCK + 4))
    overall, by_year = _scored(_treatments(study, ["female", "male"], _SHOCK), test)
    wide = by_year.pivot(index="dynamics", columns="year", values="mdape").add_prefix("mdape_")
    return _score_sections("Outcome: fit to 2020, test 2021-2024", overall.join(wide, on="dynamics"), by_year)


def _score_sections(title: str, overall: pd.DataFrame, by_year: pd.DataFrame) -> Sections:
    plots = {f"{name} by year": curves(by_year, "year", name.lower(), "dynamics", name) for name in ("MdAPE", "PICP")}
    return {title: overall, **plots, "By year": by_year}


def valuations(study: Study) -> Sections:
    forecasts = {name: fitted.forecast(30) for name, fitted in _treatments(study, ["total"], _SHOCK).items()}
    sections: dict[str, Any] = {}
    for kind, contract in _CONTRACTS.items():
        parts = {name: actuarial.value_table(contract, forecast) for name, forecast in forecasts.items()}
        table = pd.concat(parts, names=["model"]).reset_index(0)
        sections |= {
            f"Values of the {kind}": valuation_plot(table),
            f"{kind.capitalize()}: 30 years from age {contract.age} at 0.5%": table,
        }
    return sections


@checked("study")
def scenarios(study: Study, weights: dict[str, NonNegative] | None) -> Sections:
    futures = actuarial.thesis_scenarios(study.data.select(sexes=["total"], years=(_FIRST_YEAR, _SHOCK)))
    fits = _treatments(study, ["total"], _SHOCK)
    parts = {name: actuarial.score_scenarios(fitted.forecast(30), futures, weights) for name, fitted in fits.items()}
    table = pd.concat(parts, names=["dynamics"]).reset_index(0)[["dynamics", "scenario", *_SCORES]]
    return {
        "Scenario scores": table[~table["scenario"].isin(futures)],
        "By scenario": table[table["scenario"].isin(futures)],
    }
