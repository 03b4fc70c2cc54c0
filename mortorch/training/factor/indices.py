"""A factor model's period and cohort indices, with their projections."""

from collections.abc import Mapping
from statistics import NormalDist

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch.dynamics import Process
from mortorch.forecast import sample_quantiles
from mortorch.models.factor.structure import Structure
from mortorch.training.options import Intervals

_MOST_PATHS = 2000


@torch.no_grad()
def index_table(
    structure: Structure, processes: Mapping[tuple[str, ...], Process], horizon: int, intervals: Intervals, seed: int
) -> pd.DataFrame:
    """The columns index, owner, year, source, value, lower and upper; the year of a cohort index is that of birth.

    The source is "fitted" or "projected". The indices are as the dynamics see them, and the bounds leave
    out the errors that a bootstrap adds.
    """
    parts = []
    for names, process in processes.items():
        series, step = process.series, structure.grid.year_step
        labels = pd.DataFrame(
            [(name, owner) for name in names for owner in structure.effects[name].groups.labels],
            columns=["index", "owner"],
        )
        years = pd.Index([*series.years, *(series.years[-1] + step * lead for lead in range(1, horizon + 1))])
        central = process.central(horizon)[0]
        lower, upper = _bounds(process, central, horizon, intervals, seed)
        past = _rows(labels, years, series.observed, value=series.values[0])
        future = _rows(labels, years[series.start :], series.lead(horizon) > 0, value=central, lower=lower, upper=upper)
        parts += [past.assign(source="fitted"), future.assign(source="projected")]
    columns = ["index", "owner", "year", "source", "value", "lower", "upper"]
    return pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)


def _bounds(process: Process, central: Tensor, horizon: int, intervals: Intervals, seed: int) -> Tensor:
    tails, each = [(1 - intervals.level) / 2, (1 + intervals.level) / 2], torch.arange(len(central)).to(central.device)
    variance = process.covariance(horizon, each, each, intervals.process, intervals.drift)
    if variance is not None:
        return torch.stack([central + NormalDist().inv_cdf(tail) * variance[0].clamp(min=0).sqrt() for tail in tails])
    count = min(intervals.paths, _MOST_PATHS)
    paths = process.sample(horizon, count, stream(seed, "indices"), intervals.process, intervals.drift)
    return sample_quantiles(paths[:, 0], tails)


def _rows(labels: pd.DataFrame, years: pd.Index, wanted: Tensor, **columns: Tensor) -> pd.DataFrame:
    rows, places = wanted.cpu().numpy().nonzero()
    values = {name: column.cpu().numpy()[rows, places] for name, column in columns.items()}
    return labels.iloc[rows].assign(year=years[places], **values)
