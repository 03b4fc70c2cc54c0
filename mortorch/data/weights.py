"""Cell weights for a fit."""

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from mortorch._utils.arguments import Natural, Wanted, checked
from mortorch.data.mortality_data import MortalityData


@checked()
def cell_weights(
    data: MortalityData,
    exclude_years: Annotated[Sequence[int], Wanted("a list of years")] = (),
    clip_cohorts: Natural = 0,
) -> Tensor:
    """Ones [population, age, year], with 0 in some years and in the outermost cohorts.

    Args:
        data: The data to be fitted.
        exclude_years: The years that get no weight, each with the whole period that holds it.
        clip_cohorts: How many of each population's oldest cohorts, and of its youngest, get no weight.
    """
    years = torch.tensor(data.years, device=data.mask.device)
    offsets = years.new_tensor(list(exclude_years))[:, None] - years
    keep = ~((offsets >= 0) & (offsets < data.grid.year_step)).any(0).expand(data.grid.shape)
    if clip_cohorts:
        data.grid.require_single_years("clip_cohorts")
        cohort = years - years.new_tensor(data.ages)[:, None]
        oldest = torch.where(data.mask, cohort, years[-1]).amin((1, 2), keepdim=True)
        youngest = torch.where(data.mask, cohort, cohort.min()).amax((1, 2), keepdim=True)
        keep = keep & (cohort >= oldest + clip_cohorts) & (cohort <= youngest - clip_cohorts)
    return keep.double()
