"""The example data: invented countries with realistic mortality."""

from dataclasses import replace

import torch
from torch import Tensor

from mortorch._utils.arguments import checked
from mortorch._utils.randomness import normal, poisson, stream
from mortorch.data.grid import Grid, Range, check_range, population_name
from mortorch.data.mortality_data import MortalityData

# Births per year and sex, and the level of log mortality against the common schedule.
_COUNTRIES = {"A": (400_000, 0.0), "B": (60_000, -0.1), "C": (150_000, 0.2), "D": (25_000, 0.05)}


@checked()
def simulate(seed: int | str = 0, years: Range = (1950, 2019)) -> MortalityData:
    """Eight simulated populations at ages 0-100.

    Rates have infant, accident and old-age components, a shared random trend that is fastest at
    young ages, mean-reverting deviations by country and a mild cohort effect. Deaths are Poisson.

    Args:
        seed: The seed of all random numbers.
        years: The first and the last year.
    """
    years = check_range("years", tuple(years))
    generator = stream(seed, "simulate")
    age = torch.arange(101, dtype=torch.float64, device="cpu")
    count = years[1] - years[0] + 1
    cohort = torch.arange(count, device="cpu") - age.long()[:, None] + 100
    trend = (normal((count,), generator, age) * 0.9 - 1).cumsum(0)
    names, deaths, exposures = [], [], []
    for country, (births, level) in _COUNTRIES.items():
        deviation = _mean_reverting(normal((count,), generator, age), 0.9)
        cohort_effect = 0.008 * _mean_reverting(normal((count + 100,), generator, age), 0.9)
        cohort_size = births * (1 + 0.03 * _mean_reverting(normal((count + 100,), generator, age), 0.9))
        for sex in ("female", "male"):
            speed = 0.024 * torch.exp(-age / 22) + 0.018 / (1 + torch.exp((age - 88 + 20 * level) / 7))
            index = trend + deviation + 0.3 * normal((count,), generator, age)
            log_rate = _schedule(age, sex == "male").log()[:, None] + level * (1 - age[:, None] / 110)
            rate = (log_rate + speed[:, None] * index + cohort_effect[cohort]).exp()
            exposure = cohort_size[cohort] * torch.exp(rate / 2 - rate.cumsum(0))
            names.append(population_name(f"simulated_{country}", sex))
            exposures.append(exposure)
            deaths.append(poisson(exposure * rate, generator))
    grid = Grid(tuple(names), tuple(range(101)), tuple(range(years[0], years[1] + 1)), 100, simulated=True)
    exposure = torch.stack(exposures)
    return MortalityData(grid, torch.stack(deaths), exposure, exposure > 0)


def simulate_causes() -> MortalityData:
    """The example in five-year age groups, with its deaths divided at random between two causes."""
    data = simulate().group_ages(range(0, 90, 5))
    age, year = (torch.tensor(labels, dtype=torch.float64, device="cpu") for labels in (data.ages, data.years))
    share = torch.sigmoid((age[:, None] - 70) / 25 - (year - year[0]) / 60).expand_as(data.deaths)
    circulatory = torch.binomial(data.deaths, share, stream(0, "causes"))
    deaths = {"circulatory": circulatory, "other": data.deaths - circulatory}
    causes = tuple(
        (population_name(f"{country}_{cause}", sex), people, cause)
        for cause in deaths
        for people, country, sex in zip(data.populations, data.grid.countries, data.grid.sexes, strict=True)
    )
    grid = replace(data.grid, populations=tuple(name for name, _, _ in causes), causes=causes)
    exposure = data.exposure.repeat(len(deaths), 1, 1)
    return MortalityData(grid, torch.cat(list(deaths.values())), exposure, exposure > 0)


def _schedule(age: Tensor, male: bool) -> Tensor:
    child = 0.03 * torch.exp(-3 * age) + 0.0022 * torch.exp(-age / 4) + 0.0004
    accident = (0.0012 if male else 0.0003) * torch.exp(-(((age - 23) / 7) ** 2))
    old = (1.1e-4 * torch.exp(0.088 * age)) if male else (3e-5 * torch.exp(0.1 * age))
    return child + accident + old / (1 + 0.4 * old)


def _mean_reverting(noise: Tensor, persistence: float) -> Tensor:
    values = noise.clone()
    for step in range(1, len(values)):
        values[step] += persistence * values[step - 1]
    return values
