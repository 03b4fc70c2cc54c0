"""How the time and the memory of lc, trend, li_lee and auto grow from 300 to 3000 simulated populations."""

import time
from dataclasses import replace

import torch
from common import arguments, in_child, peak_gigabytes

import mortorch

MODELS, SIZES = ("lc", "trend", "li_lee", "auto"), (300, 3000)
AGES, TRAINING_YEARS, HORIZON, PATHS = (60, 79), (1990, 2014), 5, 100


def regions(populations: int) -> mortorch.MortalityData:
    """Both sexes of regions that take the simulated countries in turn, each with Poisson deaths of its own."""
    countries = mortorch.simulate().select(ages=AGES, years=(TRAINING_YEARS[0], TRAINING_YEARS[1] + HORIZON))
    names = tuple(f"region{number}_{sex}" for number in range(populations // 2) for sex in ("female", "male"))
    rows = torch.arange(populations) % len(countries.populations)
    deaths = torch.poisson(countries.deaths[rows], torch.Generator().manual_seed(0))
    exposure = countries.exposure[rows]
    return mortorch.MortalityData(replace(countries.grid, populations=names), deaths, exposure, exposure > 0)


def seconds_of(model: str, populations: int) -> float:
    data = regions(populations)
    start = time.perf_counter()
    forecast = mortorch.fit(model, data.select(years=TRAINING_YEARS)).forecast(HORIZON)
    forecast.to_frame()  # with the bounds
    forecast.sample(PATHS)
    mortorch.score(forecast, data)
    return time.perf_counter() - start


if __name__ == "__main__":
    if child := arguments(__doc__).child:
        model, size = child.split(",")
        seconds_of(model, 8)  # brings the imports that wait for a first use
        after_imports = peak_gigabytes()
        print(seconds_of(model, int(size)), peak_gigabytes() - after_imports)
    else:
        print(f"ages {AGES}, training years {TRAINING_YEARS}, {HORIZON} years ahead, {PATHS} paths")
        print(f"from {SIZES[0]} to {SIZES[1]} populations:")
        for model in MODELS:
            (few_seconds, few_memory), (seconds, memory) = (in_child(f"{model},{size}") for size in SIZES)
            print(
                f"{model}: time {few_seconds:.2f} to {seconds:.2f} s, {seconds / few_seconds:.1f}-fold; "
                f"memory {few_memory:.3f} to {memory:.3f} GB, {memory / few_memory:.1f}-fold"
            )
