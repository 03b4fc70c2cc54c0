"""The tables of Kleinow (2015) and of Schnürch, Kleinow and Korn (2021)."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mortorch._utils.arguments import Natural, checked
from mortorch.cli.studies.study import Study
from mortorch.evaluation.scores.metrics import cell_errors, summarise
from mortorch.models import CAE, FuzzyCAE, LeeCarter, LiLee
from mortorch.procedures import DivisiveACF, FuzzySearch, KMeansCAE, LikelihoodRatioCAE
from mortorch.procedures.clustering.coherence import hard_clusters
from mortorch.procedures.search import clusters_of
from mortorch.report.pages.page import Sections
from mortorch.report.tables import beside_published
from mortorch.training.fit import Model, fit_with
from mortorch.training.fitted import Fitted


@checked("study")
def kleinow(study: Study, age_ranges: Sequence[tuple[Natural, Natural]]) -> Sections:
    """Kleinow's BIC counts every entry of the age and period effects, and no level."""
    sections = {}
    for first, last in age_ranges:
        data = study.data.select(ages=(first, last), years=list(study.config.data.train_years))
        populations, ages, years = data.grid.shape
        models: dict[str, tuple[Model, int]] = {}
        for order in (1, 2, 3):
            models[f"individual p={order}"] = LeeCarter("svd", order), populations * order * (ages + years)
            models[f"CAE p={order}"] = CAE("cpca", order), order * (populations * years + ages)
        for pooling in ("equal", "exposure"):
            models[f"Li-Lee {pooling}"] = LiLee("svd", pooling), (populations + 1) * (ages + years)
        rows = {}
        for name, (model, count) in models.items():
            summary = fit_with(model, data, study.options).summary
            cells, mse = summary["n_observations"], summary["mse_log"]
            rows[name] = {"mse_x1000": 1000 * mse, "bic": cells * math.log(mse) + count * math.log(cells)}
        ours = pd.DataFrame.from_dict(rows, orient="index")
        sections[f"Tables 1-3, ages {first}-{last}"] = beside_published(
            ours, study.published.get(f"{first}-{last}", {})
        )
    return sections


@checked("study")
def clustering(study: Study, age_ranges: Sequence[tuple[Natural, Natural]]) -> Sections:
    models: dict[str, Model] = {
        "ACF (SVD)": DivisiveACF("acf"),
        "CAE (cPCA)": CAE("cpca"),
        "ILC (SVD)": LeeCarter("svd"),
        "ILC (MLE)": LeeCarter(),
        "CAE (MLE)": CAE(),
        "k-means": KMeansCAE(),
        "ACF-based": DivisiveACF(),
        "likelihood ratio": LikelihoodRatioCAE(),
        "fuzzy k=2": FuzzyCAE(2),
        "fuzzy by BIC": FuzzySearch(),
    }
    train_years, test_years = list(study.config.data.train_years), list(study.config.data.test_years)
    tables = {
        "Table 1, ages {}: clusters": ["clusters"],
        "Table 2, ages {}: fit": ["log_likelihood", "n_parameters", "bic"],
        "Table 3, ages {}: forecast errors": ["bias", "mae", "mape", "rmse"],
    }
    sections = {}
    for first, last in age_ranges:
        data, label = study.data.select(ages=(first, last)), f"{first}-{last}"
        rows: dict[str, dict[str, Any]] = {}
        for name, model in models.items():
            fitted = fit_with(model, data.select(years=train_years), study.options)
            cells = cell_errors(fitted.forecast(test_years[1] - train_years[1]), data.select(years=test_years), False)
            rows[name] = fitted.summary | summarise(cells) | {"clusters": _clusters(fitted)}
        both = beside_published(pd.DataFrame.from_dict(rows, orient="index"), study.published.get(label, {}))
        for title, columns in tables.items():
            kept = [column for column in ("model", "source", *columns) if column in both]
            sections[title.format(label)] = both[kept].dropna(how="all", subset=columns)
    return sections


def _clusters(fitted: Fitted) -> str | None:
    if (labels := hard_clusters(fitted)) is None:
        return None
    return " | ".join(sorted(" ".join(sorted(names)) for names in clusters_of(labels, fitted.grid.countries)))
