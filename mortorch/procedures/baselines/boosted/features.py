"""What the boosted trees know of a cell at its jump-off year."""

from torch import Tensor

from mortorch.data.grid import SEXES, population_name
from mortorch.data.history import History
from mortorch.procedures.baselines.levels_and_slopes import among_peers, population_slopes
from mortorch.procedures.baselines.trend import TrendLines

_SLOPE_YEARS = (5, 10, 20, 35)
_YOUNGER_BY = (5, 10)
_LOWEST_SHARE = 0.1
_PRIOR_DEATHS = 5  # they draw the gap between a rate and its smooth level towards 0
_OTHER_SEX = {"female": "male", "male": "female"}


def features_of(history: History, origins: Tensor, lines: TrendLines, other_populations: bool) -> dict[str, Tensor]:
    """Features [population, age, origin] by name; `lines` are those of the same origins.

    Where the other sex or a younger age is not in the data, the cell's own or the youngest age stands in.
    """
    (level, deaths, exposure), ages = lines.levels, history.ages
    slopes = {years: population_slopes(history, origins, years).slope for years in _SLOPE_YEARS}
    sexes = [SEXES.index(sex or "total") for sex in history.grid.sexes]
    partners = other_sex(history)
    features = {
        "age": ages[:, None],
        "sex": level.new_tensor(sexes)[:, None, None],
        "log_deaths": deaths.log1p(),
        "roughness": ((deaths + _PRIOR_DEATHS) / (exposure * level.exp() + _PRIOR_DEATHS)).log(),
        "trend_slope": lines.slope,
    }
    for years, slope in slopes.items():
        features |= {f"slope_{years}": slope, f"other_sex_slope_{years}": slope[partners]}
    for gap in _YOUNGER_BY:
        younger = (ages[:, None] - gap - ages).abs().argmin(1)
        features |= {f"slope_{years}_younger_{gap}": slopes[years][:, younger] for years in _SLOPE_YEARS[1:3]}
    if other_populations:
        features["gap_to_median"] = level - among_peers(level, history, origins)
        features["gap_to_lowest"] = level - among_peers(level, history, origins, _LOWEST_SHARE)
        features |= {f"median_slope_{years}": among_peers(slope, history, origins) for years, slope in slopes.items()}
    return {name: feature.expand_as(level) for name, feature in features.items()}


def other_sex(history: History) -> list[int]:
    grid = history.grid
    rows = {name: row for row, name in enumerate(grid.populations)}
    return [
        rows.get(population_name(country, _OTHER_SEX.get(sex or "", sex)), row)
        for row, (country, sex) in enumerate(zip(grid.countries, grid.sexes, strict=True))
    ]
