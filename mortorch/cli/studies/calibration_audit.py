"""Audits plain and calibrated intervals on the years after several origins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated

import pandas as pd

from mortorch._utils.arguments import AtLeast, Count, Natural, checked
from mortorch.cli.studies.audit_scores import PENSION_AGE, SIZES, audit_scores
from mortorch.cli.studies.study import Study
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.evaluation.backtest import forecast_from
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.runner import Kept, Work, read_kept, run_all
from mortorch.forecast import Forecast
from mortorch.procedures import Calibrated
from mortorch.procedures.search import silently
from mortorch.report.pages.page import Sections
from mortorch.training.fit import Model, resolved
from mortorch.training.fitted import Findings, Fitted
from mortorch.training.options import Options
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import Identity, identity_of_fit
from mortorch.uncertainty import age_bands

_VARIANT = ["model", "intervals"]
_Scores = dict[str, Findings]


@checked("study")
def audit(
    study: Study,
    models: Annotated[list[str], AtLeast(1)],
    last_years: dict[str, Count | None],
    origins: Annotated[list[Count], AtLeast(1)],
    horizon: Annotated[int, AtLeast(4)],
    first_year: Natural,
    history: Count,
    paths: Annotated[int, AtLeast(40)],
) -> Sections:
    """The coverage and the width of plain and of calibrated intervals.

    Args:
        study: The data and the settings of the run.
        models: The names of the models.
        last_years: By name, the number of last years that a model is fitted to, unless it takes all.
        origins: The jump-off years.
        horizon: The years that are scored after each.
        first_year: The first training year.
        history: A population takes part if it has data in each of so many years up to every origin.
        paths: The number of sampled paths.
    """
    data = _audited(study.data, origins, horizon, first_year, history)
    folder = Path(study.config.trainer.resume_dir or Path(study.config.output_dir, "resume")).absolute()
    trainer = replace(study.options.trainer, resume_dir=str(folder))
    works, variants = [], {}
    for name in models:
        options = replace(study.options, trainer=trainer).within(name)
        model, options = resolved(name, data, options)
        if isinstance(model, Fitted):
            raise MortorchError(f"study.models: {name} is trained already, so it cannot be fitted up to each origin")
        window = last_years.get(name)
        scores_from = _auditor(model, window, data, horizon, paths, options)
        fit = identity_of_fit(model, data, options)
        for origin in origins:
            label = f"{name} from {origin}"
            variants[label] = name, origin
            audited = {"last_years": window, "origin": origin, "horizon": horizon, "paths": paths}
            identity = replace(fit, settings=fit.settings | {key: str(value) for key, value in audited.items()})
            works.append(_work(label, identity, partial(scores_from, origin), folder))
    rows: Findings = {}
    for label, scores in run_all(works, stop_at_failure=True).results.items():
        name, origin = variants[label]
        for intervals, tables in scores.items():
            for table, found in tables.items():
                labels = {"model": name, "intervals": intervals, "origin": origin}
                rows.setdefault(table, []).extend(labels | row for row in found)
    setting = {
        "populations": len(data.populations),
        "origins": listing(origins),
        "horizon": horizon,
        "level": study.options.intervals.level,
        "paths": paths,
        "members of a network": study.options.ensemble.size or "its default",
    }
    return {"Setting": pd.DataFrame([setting])} | _sections(*(pd.DataFrame(table) for table in rows.values()))


@dataclass(frozen=True)
class _ScoreFile:
    path: Path

    def read(self) -> Kept[_Scores] | None:
        if not self.path.exists():
            return None
        scores, identity = read_kept(self.path)
        return Kept(scores, Identity.from_dict(identity))

    def write(self, result: _Scores, identity: Identity) -> None:
        checkpoint.write(self.path, [result, identity.to_dict()])


def _work(label: str, identity: Identity, compute: Callable[[], _Scores], folder: Path) -> Work[_Scores]:
    """Like a state of training, the file is named by its identity, so that several audits can share the folder."""
    file = _ScoreFile(folder / f"{folder_name(label)}_{identity.digest}.safetensors")
    return Work(label, lambda: identity, lambda _: compute(), file)


def _audited(data: MortalityData, origins: list[int], horizon: int, first_year: int, history: int) -> MortalityData:
    data.require_exposure("the audit")
    data.grid.require_single_years("the audit")
    first, last = min(origins) - history + 1, max(origins) + horizon
    if data.ages[0] > 0 or data.ages[-1] < PENSION_AGE + horizon:
        raise MortorchError(
            f"the audit needs the ages 0-{PENSION_AGE + horizon} at least, unlike {data}; set data.ages"
        )
    if max(data.years[0], first_year) > first or data.years[-1] < last:
        raise MortorchError(
            f"the audit needs the years {first}-{last}, but has {max(data.years[0], first_year)}-{data.years[-1]}; "
            "change study.origins, study.history or study.first_year"
        )
    complete = data.select(years=(first, max(origins))).mask.any(1).all(1).tolist()
    kept = [name for name, whole in zip(data.populations, complete, strict=True) if whole]
    if not kept:
        raise MortorchError(f"no population has all of the years {first}-{max(origins)}; lower study.history")
    if left_out := [name for name in data.populations if name not in kept]:
        warn(f"left out of the audit, since they lack some of the years {first}-{max(origins)}: {listing(left_out)}")
    return data.select(kept, years=(first_year, last))


def _auditor(
    model: Model, window: int | None, data: MortalityData, horizon: int, paths: int, options: Options
) -> Callable[[int], _Scores]:
    """Scores a model from an origin, plain and calibrated. Origins and backtests of one year share a fit."""

    @cache
    def forecast_of(origin: int) -> Forecast:
        with silently():
            return forecast_from(model, data, origin, horizon, options, window)

    def scores_from(origin: int) -> _Scores:
        known = data.select(years=(data.years[0], origin))
        calibrated = Calibrated(model, horizon, last_years=window)
        backtests = [forecast_of(year) for year in calibrated.origin_years(known)]
        calibration, _ = calibrated.learn(backtests, known, options)
        plain = forecast_of(origin)
        with silently():
            forecasts = {"plain": plain, "calibrated": calibration.applied_to(plain)}
            return {kind: audit_scores(forecast, data, paths, options.seed) for kind, forecast in forecasts.items()}

    return scores_from


def _sections(cells: pd.DataFrame, values: pd.DataFrame, correlations: pd.DataFrame) -> dict[str, pd.DataFrame]:
    sections: dict[str, pd.DataFrame] = {}
    for by, title, labels in (("ages", "age band", age_bands.LABELS), ("size", "population size", tuple(SIZES))):
        part = cells[cells["by"] == by]
        weighted = part.assign(coverage=part["coverage"] * part["count"], width=part["width"] * part["count"])
        sums = weighted.groupby([*_VARIANT, "group"], sort=False)[["coverage", "width", "count"]].sum()
        for column, meaning in (("coverage", "of observed rates"), ("width", "median, as a share of the rate")):
            table = (sums[column] / sums["count"]).unstack(sort=False)
            present = [label for label in labels if label in table]
            sections[f"{column.capitalize()} by {title}: {meaning}"] = table[present].reset_index()

    def summarised(*more: str) -> pd.DataFrame:
        groups = values[values["quantity"] != "portfolio"].groupby([*_VARIANT, "quantity", *more], sort=False)
        return groups.agg(coverage=("covered", "mean"), width=("width", "median")).reset_index()

    portfolio = values[values["quantity"] == "portfolio"].drop(columns=["quantity", "lead"])
    sections["Values: coverage and median width of life expectancies and annuities"] = summarised("lead")
    sections["Portfolio: one annuity in each population"] = portfolio
    if len(correlations):
        means = correlations.groupby([*_VARIANT, "between"], sort=False)[["paths", "real"]].mean()
        sections[f"Correlations: of the yearly changes of life expectancy at {PENSION_AGE}"] = means.reset_index()
    return sections | {"Cells by origin": cells, "Values by origin": summarised("lead", "origin")}
