"""What a calibration has learned from backtests, and how it changes a forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.uncertainty import age_bands
from mortorch.uncertainty.backtest_errors import BacktestErrors
from mortorch.uncertainty.band_widths import added_variance, fit_band
from mortorch.uncertainty.error_field import ErrorField
from mortorch.uncertainty.spread import root


@dataclass(frozen=True, eq=False)
class Calibration(Storable):
    """log m = central + shrink x (the model's path - central) + sqrt(added variance) x field.

    Args:
        shrink: The factor on the model's own spread, [band, lead].
        growth: The coefficients [band, 3] of the added variance; see `band_widths`.
        cells: The number of each band's backtest cells. A band without any copies the nearest other.
        field: The correlations of the added error.
        links_populations: Whether the field gives independent paths the backtests' correlation between countries.
    """

    shrink: Tensor
    growth: Tensor
    cells: list[int]
    field: ErrorField
    links_populations: bool

    @classmethod
    def of(cls, errors: BacktestErrors, grid: Grid, level: float, independent: bool) -> Self:
        """`independent` says whether the model's own paths are so between the populations."""
        horizon, device = errors.known.shape[-1], errors.known.device
        band, numbers = age_bands.bands_of(grid, device)[:, None], range(len(age_bands.LABELS))
        lead = torch.arange(1, horizon + 1, device=device).expand_as(errors.known)
        origin = torch.arange(len(errors.known), device=device).view(-1, 1, 1, 1).expand_as(errors.known)
        members = [errors.known & (band == number) for number in numbers]
        fits = {}
        for number, cells in enumerate(members):
            if cells.any():
                needed, stated, noise = errors.needed[cells], errors.stated[cells], errors.noise[cells]
                fits[number] = fit_band(needed, stated, noise, lead[cells], origin[cells], horizon, level)
        if not fits:
            raise MortorchError(
                "the backtests of the calibration have no observed cell in which a death was expected; "
                "group the ages (data.age_groups), or add larger populations"
            )
        shrink, growth = (torch.stack(by_band) for by_band in zip(*age_bands.for_every_band(fits), strict=True))
        added = age_bands.blended(added_variance(growth, horizon, horizon), grid)
        variance = (age_bands.blended(shrink, grid) * errors.stated) ** 2 + added
        field, links = ErrorField.of(errors, variance, grid), False
        if independent and field.populations is not None:
            # The field alone has to carry what the populations have in common.
            share = float((added / variance).nan_to_num()[errors.known].mean())
            links = share > field.populations.countries
            field = field.carrying_all(share)
        return cls(shrink, growth, [int(cells.sum()) for cells in members], field, links)

    @property
    def horizon(self) -> int:
        return self.shrink.shape[1]

    def table(self) -> pd.DataFrame:
        """One row for each lead of each band that had backtest cells."""
        added = added_variance(self.growth, self.horizon, self.horizon).sqrt()
        rows = [
            (label, lead + 1, float(self.shrink[band, lead]), float(added[band, lead]))
            for band, label in enumerate(age_bands.LABELS)
            for lead in range(self.horizon)
            if self.cells[band]
        ]
        return pd.DataFrame(rows, columns=["ages", "lead", "shrink", "added_std"])

    def applied_to(self, plain: Forecast) -> Forecast:
        """The same central forecast with calibrated paths, and with bounds for observed rates."""
        lead, centre = plain.lead[:, 0], plain.rate.log()

        def on_cells(by_band: Tensor) -> Tensor:
            by_age = age_bands.blended(by_band.to(centre), plain.grid)
            return by_age[:, (lead - 1).clamp(0, by_age.shape[1] - 1)].movedim(0, 1)

        shrink = on_cells(self.shrink)
        added = on_cells(added_variance(self.growth, int(lead.max()), self.horizon)) * plain.projected
        added_std = added.sqrt()

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            fields = self.field.draws(paths, plain.grid, stream(seed, "model error"), centre)
            for year, log_rate in enumerate(plain.simulate_logs(paths, seed)):
                shrunk = torch.lerp(centre[..., year], log_rate.to(centre), shrink[..., year])
                yield shrunk.addcmul(added_std[..., year], next(fields))

        curve = plain.quantile_curve
        if curve is not None:
            # Adding quantiles in quadrature is exact for a straight curve, and keeps the skew of any other.
            scores = curve.scores.to(curve.offsets).view(-1, 1, 1, 1)
            curve = QuantileCurve(curve.scores, scores.sign() * root((shrink * curve.offsets) ** 2 + scores**2 * added))
        log_std = None if plain.log_std is None else root((shrink * plain.log_std) ** 2 + added)
        variances = {name: variance * shrink**2 for name, variance in plain.variances.items()}
        if "noise" in variances and plain.log_std is not None:
            counting = (sum(plain.variances.values()) - plain.log_std**2).clamp(min=0)
            variances["noise"] = variances["noise"] + (1 - shrink**2) * counting  # which no calibration shrinks
        if variances:
            variances["calibration"] = added
        calibrated = replace(plain, quantile_curve=curve, log_std=log_std, sampler=sampler, variances=variances)
        if self.links_populations:
            calibrated = replace(calibrated, independence=None)
        return calibrated if plain.exposure is None else calibrated.for_observed()
