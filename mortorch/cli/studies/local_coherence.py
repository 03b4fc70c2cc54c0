"""The results of Guibert, Loisel, Lopez and Piette (2020)."""

from dataclasses import replace
from typing import Any, cast

import pandas as pd

from mortorch import actuarial
from mortorch._utils.arguments import Natural, checked
from mortorch.cli.studies.study import Study
from mortorch.dynamics import AR1, RandomWalk
from mortorch.forecast.forecast import PathCount
from mortorch.models import LeeCarter, LiLee, LocallyCoherent
from mortorch.procedures import ClusteredCoherence
from mortorch.report.pages.page import Sections
from mortorch.report.plots import structure as structure_plots
from mortorch.report.plots.forecasts import curves
from mortorch.report.tables import beside_published
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.fit import fit_with

_HORIZON = 50


@checked("study")
def guibert(study: Study, paths: PathCount, dispersion_ages: list[Natural]) -> Sections:
    data = study.data.select(years=list(study.config.data.train_years))
    # The paper's paths hold the drift fixed.
    options = replace(study.options, dynamics=None, intervals=replace(study.options.intervals, drift=False))
    independent = replace(options, dynamics=RandomWalk(), deviation_dynamics=AR1(constant=False))
    fits = {
        "LC": fit_with(LeeCarter("svd"), data, independent),
        "Li-Lee": fit_with(LiLee(), data, independent),
        "by country": fit_with(LocallyCoherent("country"), data, options),
        "8 Ward clusters": fit_with(ClusteredCoherence(k=8), data, options),
    }
    clustered = cast(FittedFactorModel, fits["8 Ward clusters"])
    pensions = actuarial.Portfolio([actuarial.Holding(actuarial.Annuity(60, 31, interest=0.01), 100)])
    capital = {name: actuarial.capital(pensions, fitted.forecast(31), paths)._asdict() for name, fitted in fits.items()}
    tables = clustered.tables()
    sections: dict[str, Any] = {
        "Table 1: groups": tables["clusters"].groupby("cluster")["population"].agg(" ".join).reset_index(),
        "Table 2: provision and capital": beside_published(
            pd.DataFrame.from_dict(capital, orient="index"), study.published
        ),
        "Dendrogram of the period indices": structure_plots.dendrogram(tables["dendrogram"], data.populations),
        "Granger matrices of the eight groups": structure_plots.granger(tables["granger"]),
    }
    for age in dispersion_ages:
        parts = {name: actuarial.dispersion(fitted.forecast(_HORIZON), age, 500) for name, fitted in fits.items()}
        table = pd.concat({"observed": actuarial.dispersion(data, age)} | parts, names=["model"]).reset_index(0)
        sections[f"Dispersion curves at age {age}"] = curves(
            table, "year", "dispersion", "model", f"dispersion of log rates at age {age}"
        )
        sections[f"Dispersion at age {age}"] = table
    index, rows = actuarial.DivergenceIndex("CHE_female", "FRATNP_female", year=2024), []
    for year in range(2016, 2025):
        switched = clustered.switching([{"population": "FRATNP_female", "year": year, "to": "BEL_female"}])
        draws = actuarial.value_paths(index, switched.forecast(10), paths)
        rows.append({"switching_year": year, "median_index": float(draws.median())})
    table = pd.DataFrame(rows)
    table["against_2024"] = table["median_index"] / table["median_index"].iloc[-1]
    sections["Divergence index: by switching year (the paper has 1.8 times as much for 2016 as for 2024)"] = table
    sections["Divergence index against the switching year"] = curves(table, "switching_year", "median_index")
    return sections
