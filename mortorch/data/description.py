"""What a data set holds, and what in it looks wrong."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import checked
from mortorch.data.causes import ALL_CAUSES
from mortorch.data.mortality_data import MortalityData


class Description(NamedTuple):
    """What `describe` finds.

    Args:
        populations: A row for each population, with its years, totals and counts of cells.
        suspicious: A row for each doubtful cell, with its rate and the reason.
    """

    populations: pd.DataFrame
    suspicious: pd.DataFrame


@checked()
def describe(data: MortalityData) -> Description:
    """A row per population, with counts of cells inside its own years, and a row per suspicious cell.

    Args:
        data: The data to look at.

    Returns:
        The two tables, as `populations` and `suspicious`.
    """
    years = data.recorded.any(1)
    inside = ((years.cumsum(1) > 0) & (years.flip(1).cumsum(1).flip(1) > 0))[:, None]
    doubts = _doubts(data)
    counts = {
        "missing": inside & ~data.recorded,
        "no_exposure": data.recorded & ~data.mask,
        "no_deaths": data.mask & (data.deaths == 0),
        "suspicious": torch.stack(list(doubts.values())).any(0),
    }
    spans = [
        [label for label, seen in zip(data.grid.year_labels, has_data.tolist(), strict=True) if seen]
        for has_data in years
    ]
    table = pd.DataFrame(
        {
            "population": data.populations,
            "years": [f"{labels[0]} to {labels[-1]}" if labels else "none" for labels in spans],
        }
    )
    if cause_of := data.grid.cause_of:
        table.insert(1, "cause", [cause_of.get(name, ALL_CAUSES) for name in data.populations])
    if data.has_exposure:
        table = table.assign(
            deaths=data.deaths.sum((1, 2)).round().long().tolist(),
            exposure=data.exposure.sum((1, 2)).round().long().tolist(),
        )
    table = table.assign(
        cells=data.mask.sum((1, 2)).tolist(), **{name: marked.sum((1, 2)).tolist() for name, marked in counts.items()}
    )
    cells = [data.grid.to_frame(marked, rate=data.rates).assign(reason=reason) for reason, marked in doubts.items()]
    return Description(table, pd.concat(cells, ignore_index=True))


def _doubts(data: MortalityData) -> dict[str, Tensor]:
    def neighbours(values: Tensor) -> tuple[Tensor, Tensor]:
        return pad(values, (1, -1)), pad(values, (-1, 1))

    rates, exposure = data.rates, data.exposure
    young = torch.tensor(data.ages, device=rates.device)[:, None] < 95
    between = data.mask & torch.logical_and(*neighbours(data.mask))
    low, high = torch.minimum(*neighbours(rates)), torch.maximum(*neighbours(rates))
    # With fewer deaths, chance alone can triple a rate.
    many = torch.maximum(rates, low) * exposure >= 30 if data.has_exposure else low > 0.002
    copied = ((data.deaths == neighbours(data.deaths)[0]).all(1) & ((data.deaths > 0).sum(1) >= 5))[:, None]
    least, most = torch.minimum(*neighbours(exposure)), torch.maximum(*neighbours(exposure))
    return {
        "rate above 1 below age 95": (rates > 1) & young,
        "rate three times off both neighbouring years": between & many & ((rates > 3 * high) | (3 * rates < low)),
        "exposure three times off both neighbouring years": between
        & (least > 100)
        & ((exposure > 3 * most) | (3 * exposure < least)),
        "all deaths repeat the year before": data.mask & copied,
    }
