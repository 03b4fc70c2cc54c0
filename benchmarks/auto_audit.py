"""Checks `model=auto` on the origins of `suite=hmd`: as the data is, thinned, in age groups and with less of it.

python benchmarks/auto_audit.py HMD_FOLDER [--origins 1979 1989 1999]
"""

import argparse
import time
import warnings
from dataclasses import replace

import pandas as pd
import torch

import mortorch
from mortorch import MortalityData
from mortorch._utils.randomness import binomial, stream
from mortorch.cli.studies.audit_scores import audit_scores
from mortorch.evaluation import cell_errors, summarise
from mortorch.evaluation.suites.suite import Round, Suite
from mortorch.models import Auto
from mortorch.training.fitted import Fitted
from mortorch.uncertainty import age_bands

THINNED_TO = 1 / 50
GROUPS = [0, 1, *range(5, 101, 5)]
GROUP_PATHS, VALUE_PATHS = 200, 400
SHORT_YEARS, TIMED_YEARS, TIMED_PATHS = 5, 30, 2000
EVALUATION = (
    "AUS AUT BLR CAN CZE DNK DEUTE GBRTENW EST FRATNP HUN ISL ISR JPN LVA LTU NLD GBR_NIR POL GBR_SCO SVK SVN ESP "
    "SWE CHE USA DEUTW"
).split()


def thinned(data: MortalityData, label: str) -> MortalityData:
    deaths = binomial(data.deaths.round() * data.mask, torch.full_like(data.deaths, THINNED_TO), stream(label))
    return replace(data, deaths=deaths, exposure=data.exposure * THINNED_TO)


def summed_to_groups(forecast: mortorch.Forecast, test: MortalityData) -> mortorch.Forecast:
    """The single ages' paths, weighted by the exposures of the test years, as log-normal rates of the groups."""
    forecast, groups = forecast.select(test.populations), test.group_ages(GROUPS)
    members = torch.tensor([[age in part for age in test.ages] for part in test.grid.age_parts(GROUPS)]).double()
    exposure = torch.where(test.mask.any(1, keepdim=True), test.exposure, forecast.exposure)
    rate, paths = (
        members @ (rate * exposure) / (members @ exposure) for rate in (forecast.rate, forecast.sample(GROUP_PATHS))
    )
    empty = members @ exposure == 0
    rate, spread = rate.masked_fill(empty, 1), paths.log().std(0).masked_fill(empty, 1)
    at_end = members @ forecast.exposure
    return mortorch.Forecast(groups.grid, rate, forecast.jump_off, log_std=spread, exposure=at_end, observed=True)


def cases_of(fitted: Fitted, suite_round: Round) -> dict[str, pd.DataFrame]:
    def scored(train: MortalityData, test: MortalityData) -> pd.DataFrame:
        return cell_errors(fitted.forecast(suite_round.horizon, train), test)

    train, test, whole = suite_round.train, suite_round.test, fitted.forecast(suite_round.horizon)
    groups = test.group_ages(GROUPS)
    rates = replace(train, deaths=train.rates, exposure=train.mask.double(), has_exposure=False)
    return {
        "as it is": cell_errors(whole, test),
        "thinned to a fiftieth": scored(thinned(train, "train"), thinned(test, "test")),
        "five years": scored(train.select(years=(suite_round.origin - SHORT_YEARS + 1, suite_round.origin)), test),
        "each sex alone": pd.concat(scored(train.select(sexes=[sex]), test) for sex in ("female", "male")),
        "each country alone": pd.concat(
            scored(train.select(countries=[name]), test) for name in dict.fromkeys(test.grid.countries)
        ),
        "rates alone": scored(rates, test),
        "groups, from groups": scored(train.group_ages(GROUPS), groups),
        "groups, from single ages": cell_errors(summed_to_groups(whole, test), groups),
    }


def on_evaluation_54(cells: pd.DataFrame) -> pd.Series:
    """The scores of the populations and ages of Schnürch (2022)."""
    chosen = cells["population"].str.rpartition("_")[0].isin(EVALUATION) & cells["age"].between(60, 89)
    return pd.Series(summarise(cells[chosen]))[["mdape", "deviance"]]


def time_both_versions(data: MortalityData) -> None:
    """The best of three rounds, in which the versions take turns."""
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for version in 3 * list(seconds):
        started = time.perf_counter()
        forecast = mortorch.fit(Auto("shipped", version=version), data).forecast(TIMED_YEARS)
        forecast.to_frame()
        forecast.sample(TIMED_PATHS // len(data.populations))
        seconds[version].append(time.perf_counter() - started)
    former, present = map(min, seconds.values())
    print(f"{data}, {TIMED_YEARS} years with bounds and paths: {present:.2f} s, {present / former:.2f} of version 1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hmd")
    parser.add_argument("--origins", type=int, nargs="+")
    given, suite, parts = parser.parse_args(), Suite.named("hmd"), []
    values, correlations = [], []
    warnings.simplefilter("ignore", mortorch.MortorchWarning)
    data = suite.read(given.hmd)
    for countries in (["SWE"], None):
        time_both_versions(data.select(countries=countries, years=(1950, 2019)))
    for suite_round in suite.rounds(data):
        if suite_round.origin in (given.origins or suite.origins):
            fitted = mortorch.fit("auto", suite_round.train)
            cases = cases_of(fitted, suite_round)
            found = audit_scores(
                fitted.forecast(suite_round.horizon).select(suite_round.test.populations),
                suite_round.test,
                VALUE_PATHS,
                0,
            )
            values, correlations = values + found["values"], correlations + found["correlations"]
            print(
                suite_round.origin,
                "Evaluation 54:",
                on_evaluation_54(cases["as it is"]).round(4).to_dict(),
            )
            parts += [cells[["age", "crps", "pit"]].assign(case=case) for case, cells in cases.items()]
    cells = pd.concat(parts, ignore_index=True)
    print(cells.groupby("case", sort=False)["crps"].mean().to_string(float_format="{:.4f}".format))
    bands = pd.cut(cells["age"], [*age_bands.FIRST_AGES, 200], right=False, labels=age_bands.LABELS)
    for level in (0.95, 0.5):
        inside = 100 * ((cells["pit"] - 0.5).abs() < level / 2)
        table = inside.groupby([cells["case"], bands], sort=False, observed=True).mean().unstack()
        print(f"\ncoverage of {level:.0%} intervals\n{table.to_string(float_format='{:.1f}'.format)}")
    derived = pd.DataFrame(values)
    print(derived.groupby(["quantity", "lead"]).agg({"covered": "mean", "width": "median"}).round(2))
    print("portfolio, in standard deviations:", derived.query("quantity == 'portfolio'")["z"].round(1).tolist())
    print(pd.DataFrame(correlations).groupby("between").mean().round(2))


if __name__ == "__main__":
    main()
