"""A fitted ensemble of networks, with the prediction intervals of thesis 4.2.2."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast
from mortorch.models.neural.network import Network
from mortorch.models.neural.noise import noise_features
from mortorch.models.neural.windows import filled_log_rates, lacking_history
from mortorch.randomness import normal, stream
from mortorch.training.fitted import Fitted, forecast_frame
from mortorch.training.neural.noise import Noise, ensemble_fit, sampling_variance
from mortorch.training.options import Intervals

_MEMBER_COUNTRIES_PER_PASS = 1000
_FOREIGN_SHARE = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class FittedEnsemble(Fitted):
    """`recent` is the end of the training data, from which a forecast starts by default.

    `members` holds the seed and the number of each member.
    """

    network: Network
    recent: MortalityData | None
    losses: Tensor
    noise: Noise | None
    members: list[tuple[int, int]]

    def tables(self) -> dict[str, pd.DataFrame]:
        member, epoch = self.losses.isfinite().nonzero().T
        columns = {"member": member, "epoch": epoch + 1, "loss": self.losses[member, epoch]}
        return super().tables() | {"training_loss": pd.DataFrame({name: own.tolist() for name, own in columns.items()})}

    @property
    def holds_data(self) -> bool:
        return self.recent is not None

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        """Each cell's prediction from the years before it."""
        examples = self.network.examples(data)
        count = examples.originals or len(examples.cells)
        cells = examples.cells[:count]
        mean = ensemble_fit(self.network, tuple(values[:count] for values in examples.inputs), cells.shape[1]).mean
        steps = max(1, cells.shape[1] // len(data.ages))
        cells, mean = cells[:, ::steps].flatten(), mean[:, ::steps].flatten()
        log_rate = data.deaths.new_full((data.mask.numel() + 1,), torch.nan).index_put_((cells,), mean.double())
        log_rate = log_rate[:-1].view(data.grid.shape)
        return log_rate.nan_to_num(), data.mask & ~log_rate.isnan()

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        data = self._usable(data or self.recent)
        grid, jump_off = forecast_frame(data, horizon)
        known = filled_log_rates(data)
        central = self._on_calendar(data, horizon, partial(self.network.project, own_forecasts=False), known).mean(0)
        members = self._on_calendar(data, horizon, partial(self.network.project, own_forecasts=True), known)
        spread = (members - members.mean(0)) / math.sqrt(max(len(members) - 1, 1))
        central, ahead = central.double(), central.new_tensor(grid.years) > central.new_tensor(jump_off)[:, None, None]
        exposure = data.exposure.gather(-1, data.last_observed[:, None, None].expand(-1, len(data.ages), 1))
        sampling = sampling_variance(central, exposure) * (ahead & data.has_exposure & intervals.noise)
        variances = {"model": spread.square().sum(0).double()}
        if self.network.knows_its_noise:
            systematic = self._on_calendar(data, horizon, self.network.project_variance, known * 0).mean(0).double()
            variances |= {"trend": systematic, "noise": sampling}
        elif intervals.noise:
            if self.noise is None or self.noise.network is None:
                raise MortorchError("this ensemble has no noise network; set intervals.noise=false or train it again")
            ages, years = central.new_tensor(grid.ages)[:, None], central.new_tensor(grid.years)
            variances["noise"] = (
                self.noise.network.variance(noise_features(ages, years, central, exposure)) * ahead.double()
            )
            sampling = torch.minimum(sampling, variances["noise"])
            systematic = variances["noise"] - sampling
        else:
            systematic = sampling
        noise = self.noise or Noise(None, 0.0, 0.0)

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            # A Gaussian blend of the members keeps their covariance over populations, ages and years.
            generator = stream(seed, "paths")
            blend, fields = normal((paths, len(spread)), generator, spread), noise.field(paths, spread[0], generator)
            for year, field in zip(range(len(grid.years)), fields, strict=False):
                error = torch.tensordot(blend, spread[..., year], 1).addcmul_(
                    field, systematic[..., year].sqrt().float()
                )
                error.addcmul_(normal(error.shape, generator, error), sampling[..., year].sqrt().float())
                yield central[..., year] + error

        log_std = torch.stack(list(variances.values())).sum(0).sqrt()
        return Forecast(
            grid, central.exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed, variances
        )

    def _usable(self, data: MortalityData | None) -> MortalityData:
        if data is None:
            raise MortorchError("this ensemble holds no data of its own; give it the data to forecast (data=...)")
        years = self.network.least_history
        lacking = lacking_history(data, years)
        if 0 < len(lacking) < len(data.populations):
            warn(f"no forecast for {listing(lacking)}: it needs the last {years} years without a gap")
            data = data.select([name for name in data.populations if name not in lacking]).trimmed()
        shares = zip(data.populations, self.network.out_of_range(data).tolist(), strict=True)
        if foreign := [f"{name} ({share:.0%})" for name, share in shares if share > _FOREIGN_SHARE]:
            warn(f"inputs lie outside the range of the training data, so check these forecasts: {listing(foreign)}")
        return data

    def _on_calendar(
        self, data: MortalityData, horizon: int, project: Callable[[MortalityData, int], Tensor], known: Tensor
    ) -> Tensor:
        """[member, population, age, year] on the forecast's years, with `known` up to each jump-off."""
        first = int(data.last_observed.min()) + 1
        positions = torch.arange(first, len(data.years) + horizon, device=data.mask.device)
        lead = (positions - data.last_observed[:, None])[:, None]
        # A country's sexes stay together, since a network may read both.
        countries, size = (
            list(dict.fromkeys(data.grid.countries)),
            max(1, _MEMBER_COUNTRIES_PER_PASS // self.network.size),
        )
        future = known.new_empty(self.network.size, *data.grid.shape[:2], len(positions))
        for start in range(0, len(countries), size):
            part = data.select(countries=countries[start : start + size])
            future[:, data.grid.locate(part.populations)[1][0]] = project(part, len(positions))
        known = known[..., positions.clamp(max=len(data.years) - 1)]
        return torch.where(lead > 0, future.gather(-1, (lead - 1).clamp(min=0).expand_as(future)), known)
