"""Checks what users derive from `model=auto`: a pension from year to year, paths, bounds and the capital of a book.

python benchmarks/auto_consistency.py HMD_FOLDER RECENT_NATIONS REGIONS [--version 1]

RECENT_NATIONS has countries up to at least 2023, and REGIONS the regions of one nation.
"""

import argparse
import warnings
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

import mortorch
from mortorch import MortalityData, actuarial
from mortorch.models import Auto

PENSION = actuarial.Annuity(65, 35, interest=0.02, due=True)
APPENDED_YEARS = range(2015, 2024)
DEATH_FACTORS = (0.8, 0.9, 0.97, 1.0, 1.03, 1.1, 1.3)
LEADS, BOUND_YEARS, CHANGE_YEARS = (20, 40), 30, 25
PATHS, CAPITAL_PATHS = 1000, 10000


def appended(data: MortalityData, rate: Tensor) -> MortalityData:
    """With one more year, in which the deaths are those expected at these rates [population, age, 1]."""
    deaths, exposure = (
        torch.cat([data.deaths, rate * data.exposure_at_end], -1),
        torch.cat([data.exposure, data.exposure_at_end], -1),
    )
    return MortalityData(data.grid.extended(1), deaths, exposure, exposure > 0)


def pension_changes(model: Auto, country: MortalityData, year: int, factors: tuple[float, ...]) -> Tensor:
    """[factor, sex]: how far a later pension moves, if `year` has so many times the forecast deaths."""
    past, pension = country.select(years=(1950, year - 1)), replace(PENSION, year=year + 1)
    forecast = mortorch.fit(model, past).forecast(37)
    later = [mortorch.fit(model, appended(past, factor * forecast.rate[..., :1])).forecast(36) for factor in factors]
    return torch.stack([actuarial.value(pension, each) for each in later]) / actuarial.value(pension, forecast) - 1


def check_updates(model: Auto, nations: MortalityData) -> None:
    moves, rises = {}, []
    for name in dict.fromkeys(nations.grid.countries):
        country = nations.select(countries=[name]).trimmed()
        years = [year for year in APPENDED_YEARS if year - 1 <= country.years[-1]]
        moves[name] = {year: float(pension_changes(model, country, year, (1.0,)).abs().max()) for year in years}
        rises.append(float(pension_changes(model, country, years[-1], DEATH_FACTORS).diff(dim=0).max()))
    print("largest move of a pension, in percent, when its own forecast of a year is appended")
    print((100 * pd.DataFrame(moves).max(axis=1)).round(2).to_dict())
    print(f"more deaths in the last year change it by at most {max(rises):+.2%}")


def life_expectancy(rates: Tensor) -> Tensor:
    """At birth, from rates [..., age, year] that are constant within each age."""
    return ((rates - rates.cumsum(-2)).exp() * torch.where(rates > 0, -(-rates).expm1() / rates, 1)).sum(-2)


def check_paths(model: Auto, hmd: MortalityData) -> None:
    data = hmd.select(years=(1950, 2019))
    forecast = mortorch.fit(model, data).forecast(LEADS[-1])
    paths = torch.cat([life_expectancy(rates[..., None]) for rates in forecast.simulate(PATHS)], -1)
    position = torch.tensor(forecast.jump_off) - forecast.years[0] + 1
    by_lead = paths.gather(-1, (position[:, None] + torch.arange(LEADS[-1])).expand(PATHS, -1, -1))
    pairs = by_lead[..., [lead - 1 for lead in LEADS]].permute(1, 2, 0)
    correlations = torch.stack([pair.corrcoef()[0, 1] for pair in pairs])
    print(f"leads {LEADS} of life expectancy correlate at {correlations.median():.2f}, least {correlations.min():.2f}")

    observed = life_expectancy(data.rates).masked_fill(~data.mask.any(1), torch.nan)
    counted = life_expectancy(forecast.select(years=(2020, 2029)).sample_deaths(20) / forecast.exposure.clamp(min=1))
    real = pd.DataFrame(observed.diff()[:, -CHANGE_YEARS:].T.numpy()).std().to_numpy()
    ratios = pd.Series(counted.diff().transpose(0, 1).flatten(1).std(1).numpy() / real)
    print(
        "yearly changes over the observed ones, at 10, 50 and 90%:", ratios.quantile([0.1, 0.5, 0.9]).round(2).tolist()
    )

    last = observed.gather(-1, data.last_observed[:, None])
    drop, row = (last - by_lead[..., :BOUND_YEARS].quantile(0.025, dim=0)).amax(1).max(0)
    print(f"the lower bound lies at most {drop:.1f} years below the last life expectancy, for {data.populations[row]}")


def check_lone_countries(model: Auto, hmd: MortalityData) -> None:
    drops = {}
    for name in dict.fromkeys(hmd.grid.countries):
        country = hmd.select(countries=[name], years=(1950, 2019)).trimmed()
        years = mortorch.fit(model, country).forecast(BOUND_YEARS).simulate(PATHS)
        lowest = torch.cat([life_expectancy(rates[..., None]).quantile(0.025, dim=0) for rates in years], -1).amin(-1)
        drops[name] = float((life_expectancy(country.rates)[:, -1] - lowest).max())
    print("the same for countries alone:", pd.Series(drops).nlargest(3).round(1).to_dict())


def check_capital(model: Auto, regions: MortalityData) -> None:
    capital = {}
    for name, data in {"regions": regions, "nation": regions.pool(regions.grid.sums())}.items():
        people = data.exposure_at_end[:, data.ages.index(PENSION.age), 0].tolist()
        book = actuarial.Portfolio(
            [actuarial.Holding(PENSION, *held) for held in zip(people, data.populations, strict=True)]
        )
        forecast = mortorch.fit(model, data).forecast(36).select(ages=(PENSION.age, 100))
        capital[name] = actuarial.capital(book, forecast, CAPITAL_PATHS).scr
    print(f"a book split by region needs {capital['regions'] / capital['nation']:.2f} times the capital of the nation")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hmd", "nations", "regions"):
        parser.add_argument(name)
    parser.add_argument("--version", type=int, default=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore", mortorch.MortorchWarning)
    model = Auto("shipped", version=given.version)
    check_updates(model, mortorch.read(given.nations, ages=(0, 100)))
    hmd = mortorch.read(given.hmd, ages=(0, 100))
    check_paths(model, hmd)
    check_lone_countries(model, hmd)
    check_capital(model, mortorch.read(given.regions))


if __name__ == "__main__":
    main()
