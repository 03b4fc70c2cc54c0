"""The results of Schnürch (2022), chapter 4, that are no scores of test years. Their models are those of `compare`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig

from mortorch import actuarial
from mortorch._utils.arguments import checked
from mortorch.cli.config.entries import entry_configs, outside_entries
from mortorch.cli.config.settings import options_of
from mortorch.cli.jobs.predictor import model_of, predictor_of, run_split
from mortorch.cli.messages import announce
from mortorch.cli.studies.study import Study
from mortorch.data.grid import Labels, Range
from mortorch.errors import MortorchError, during, listing
from mortorch.evaluation.scores.metrics import errors_of, on_common_cells, summarise, with_observations
from mortorch.evaluation.splitting import Split, within
from mortorch.report.pages.page import Sections
from mortorch.report.plots.forecasts import age_profiles
from mortorch.report.tables import beside_published
from mortorch.training.fitted import Fitted

_SCORES_OF_A_FIT = ["mse", "mae", "mdape", "deviance", "cells"]
_ANNUITY = actuarial.Annuity(60, 30, interest=0.009)
_HORIZON = 30
_DRAWN_LEADS = (1, 10, 20, 30)


@checked("study")
def goodness_of_fit(study: Study, years: Range) -> Sections:
    """Section 4.3.1: the errors of the fitted rates in these training years."""
    scored = study.data.select(countries=study.config.data.test_countries, ages=study.config.data.test_ages)
    scored, errors = within(scored, "years", years), {}
    for label, fitted, split in _fitted_entries(study):
        with during(f"compare: {label}"):
            log_rates, known = fitted.in_sample(split.train)
        errors[label] = errors_of(with_observations(split.train.grid.to_frame(known, rate=log_rates.exp()), scored))
    scores = pd.DataFrame(map(summarise, on_common_cells(list(errors.values()))), index=list(errors))
    return {"Table 4.1: goodness of fit": beside_published(scores.filter(_SCORES_OF_A_FIT), study.published)}


@checked("study")
def long_forecasts(study: Study, valued: Labels, drawn: Labels) -> Sections:
    """Section 4.3.5: forecasts over 30 years, and the annuities that follow from them.

    The populations `valued` get bounds beside their annuities, and those `drawn` get a plot of their rates.
    """
    observed = study.data.select(ages=study.config.data.test_ages)
    valued, drawn = observed.select(valued).populations, observed.select(drawn).populations  # checked before training
    forecasts = {label: fitted.forecast(_HORIZON, split.origin) for label, fitted, split in _fitted_entries(study)}
    annuities = pd.concat(
        {
            label: actuarial.value_table(_ANNUITY, forecast, "bounds").set_index("population")
            for label, forecast in forecasts.items()
        }
    )
    by_population = annuities["value"].unstack(0)[list(forecasts)]
    if lacking := [name for name in (*valued, *drawn) if by_population.reindex([name]).isna().any(axis=None)]:
        raise MortorchError(f"not every model forecasts {listing(lacking)}; see data.test_countries")
    bounded = {
        f"{label}, {name}": annuities.loc[(label, name), ["lower", "value", "upper"]]
        for name in valued
        for label in forecasts
    }
    sections: dict[str, Any] = {
        "Table 4.6: annuities for 30 years from age 60": beside_published(pd.DataFrame(bounded).T, study.published),
        "Annuities by population: the values of Figure 4.11": by_population.reset_index(),
    }
    for name in drawn:
        sections[f"Figure 4.10: long forecasts for {name}"] = age_profiles(forecasts, name, _DRAWN_LEADS, observed)
    return sections


def _fitted_entries(study: Study) -> Iterator[tuple[str, Fitted, Split]]:
    """The label, the predictor and the split of each entry. One that names a checkpoint is not trained again."""
    if outside := outside_entries(study.config):
        raise MortorchError(f"this experiment needs models or checkpoints, and no outside forecast: {listing(outside)}")
    for label, entry in entry_configs(study.config, HydraConfig.get().overrides.task).items():
        announce(label)
        with during(f"compare: {label}"):
            model = model_of(entry)
            split = run_split(entry, model)
            fitted = predictor_of(entry, model, split, options_of(entry, Path()).detached())
        yield label, fitted, split
