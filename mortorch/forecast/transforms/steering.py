"""The factors by which a stress, a long-term rate or a scenario moves a forecast's rates."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.data.grid import Grid, Range, check_range
from mortorch.errors import MortorchError, counted, warn
from mortorch.forecast.paths import floored_log
from mortorch.forecast.transforms.by_cell import ByCell, CellFile, on_cells
from mortorch.forecast.transforms.transform import Transform

_LARGEST_LASTING_RATE = 0.1  # no nation has kept up half of this for decades


class Steering(NamedTuple):
    """`log_factor` [population, age, year] is added to the log rates."""

    log_factor: Tensor
    transform: Transform


def scale(given: ByCell, grid: Grid, rate: Tensor) -> Steering:
    factor = on_cells(given, "factor", grid, rate, neutral=1.0)
    if not (factor > 0).all():
        raise MortorchError(f"a factor must be above 0, unlike {factor.min():g}; 0.8 lowers the rates by 20%")
    text = f"The death rates are multiplied by {_in_words(given, factor)}."
    return Steering(factor.log(), Transform("steered", text, _changing_ages(factor, grid)))


def long_term_rate(given: ByCell, years: int, taper: Range | None, grid: Grid, rate: Tensor, lead: Tensor) -> Steering:
    """The long-term rate's weight rises along the cubic that leaves 0 and reaches 1 without a kink."""
    improvement = _improvement(given, "long-term rate", grid, rate, lead)
    if (largest := float(improvement.detach().abs().max())) > _LARGEST_LASTING_RATE:
        warn(f"a long-term rate of {largest:.0%} a year is far beyond experience; 1.5% is written as 0.015")
    text = (
        f"Within {counted(years, 'year')} of the jump-off, the yearly improvements pass into a long-term rate of "
        f"{_in_words(given, 100 * improvement, '%')}"
    )
    ages = _changing_ages(improvement, grid)
    if taper is not None:
        first, last = check_range("ages of the taper", taper)
        share = (last - rate.new_tensor(grid.mid_ages)) / max(last - first, 1)
        improvement = improvement * share.clamp(0, 1)[:, None]
        text += f", which falls to 0 between the ages {first} and {last}"
        ages = (min(first, ages[0]), max(last, ages[1])) if ages else (first, last)
    progress = ((lead - 1).to(rate) * grid.year_step / max(years - 1, 1)).clamp(0, 1)
    weight = progress**2 * (3 - 2 * progress)
    changes = pad(floored_log(rate).diff(), (1, 0))
    gap = grid.year_step * torch.log1p(-improvement) - changes
    return Steering((weight * gap).cumsum(-1), Transform("steered", f"{text}.", ages))


def improvements(given: ByCell, grid: Grid, rate: Tensor, lead: Tensor) -> Steering:
    """A forecast lacks its jump-off year, so the model's first change is taken to equal its second."""
    improvement = _improvement(given, "improvement", grid, rate, lead)
    if len(grid.years) < 2:
        raise MortorchError("a scenario needs a forecast of at least two years, to find its level at the jump-off")
    changes = floored_log(rate).diff()
    changes = torch.cat([changes[..., :1], changes], -1)
    gap = grid.year_step * torch.log1p(-improvement) - changes
    text = f"From the jump-off on, the death rates fall each year by {_in_words(given, 100 * improvement, '%')}."
    return Steering((gap * (lead > 0)).cumsum(-1), Transform("steered", text, _changing_ages(improvement, grid)))


def _improvement(given: ByCell, name: str, grid: Grid, rate: Tensor, lead: Tensor) -> Tensor:
    if (lead[..., 0] > 1).any():
        raise MortorchError(
            f"the {name} counts from the jump-off, but the forecast was cut to begin in {grid.years[0]}; "
            "select the years afterwards"
        )
    improvement = on_cells(given, name, grid, rate)
    if not (improvement < 1).all():
        raise MortorchError(f"the {name} must be below 1, unlike {improvement.max():g}; 0.015 is a fall of 1.5%")
    return improvement


def _changing_ages(values: Tensor, grid: Grid) -> tuple[int, int] | None:
    changes = (values.detach().diff(dim=1) != 0).any(2).any(0).nonzero().flatten().tolist()
    return (grid.ages[changes[0]], grid.ages[changes[-1] + 1]) if changes else None


def _in_words(given: ByCell, values: Tensor, unit: str = "") -> str:
    least, most = (f"{float(end):.4g}{unit}" for end in values.detach().aminmax())
    axes = [name for axis, name in enumerate(("population", "age", "year")) if values.detach().diff(dim=axis).any()]
    text = f"{least} to {most}, by {' and '.join(axes)}" if axes else least
    return f"{text} (from {given})" if isinstance(given, str | Path | CellFile) else text
