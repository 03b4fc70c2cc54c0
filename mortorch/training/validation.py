"""The years on which a fit is validated."""

from dataclasses import replace
from typing import Any

import torch

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, listing


def held_out(data: MortalityData, validation: MortalityData | int | None) -> tuple[MortalityData, MortalityData]:
    """The data to train on, and that data followed by the validation years.

    `validation` is data of later years, or the number of the last years of `data` to hold out.
    Populations that it lacks have no validation cells.
    """
    if validation is None:
        return data, data
    if isinstance(validation, int):
        if validation >= len(data.years):
            raise MortorchError(
                f"validation={validation} leaves none of the {counted(len(data.years), 'year')} to train on"
            )
        return data.select(years=(data.years[0], data.years[-1 - validation])), data
    check_follows(data, validation)
    step = data.grid.year_step
    grid = data.grid.extended((validation.years[-1] - data.years[-1]) // step)
    validated = set(validation.populations)
    shared = [name for name in data.populations if name in validated]
    later = validation.select(shared, ages=(data.ages[0], data.ages[-1]))
    rows, ages, years = grid.locate(
        shared, ages=(later.ages[0], later.ages[-1]), years=(later.years[0], later.years[-1])
    )[1]
    parts: dict[str, Any] = {}
    for name in ("deaths", "exposure", "recorded"):
        parts[name] = torch.nn.functional.pad(getattr(data, name), (0, len(grid.years) - len(data.years)))
        parts[name][rows, ages, years] = getattr(later, name).to(parts[name])
    return data, replace(data, grid=grid, **parts)


def check_follows(data: MortalityData, validation: MortalityData) -> None:
    if validation.years[0] <= data.years[-1]:
        raise MortorchError(
            f"the validation years {validation.years[0]}-{validation.years[-1]} must come after the training years "
            f"{data.years[0]}-{data.years[-1]}, without overlap"
        )
    if not set(validation.populations) & set(data.populations):
        raise MortorchError(f"the validation data has none of the training populations {listing(data.populations)}")
    trained, validated = (dict(zip(part.ages, part.grid.age_widths, strict=True)) for part in (data, validation))
    inside = {age: width for age, width in validated.items() if data.ages[0] <= age <= data.ages[-1]}
    step = data.grid.year_step
    same_periods = validation.grid.year_step == step and (validation.years[0] - data.years[0]) % step == 0
    if not (inside and inside.items() <= trained.items() and same_periods):
        raise MortorchError(f"the validation data {validation} and {data} differ in their ages or periods")
    if validation.has_exposure != data.has_exposure:
        raise MortorchError("the training and validation data must both have exposures, or both be rates alone")
