"""Cell weights for a fit."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mortorch.data.mortality_data import MortalityData
from mortorch.errors import MortorchError, check_count, listing


def cell_weights(data: MortalityData, exclude_years: Sequence[int] = (), clip_cohorts: int = 0) -> Tensor:
    """Ones [population, age, year], with 0 in some years and in the `clip_cohorts` oldest and youngest cohorts."""
    check_count("clip_cohorts", clip_cohorts, 0)
    if not isinstance(exclude_years, Sequence) or not all(isinstance(year, int) for year in exclude_years):
        raise MortorchError(f"exclude_years must be a list of years, not {listing([exclude_years])}")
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
