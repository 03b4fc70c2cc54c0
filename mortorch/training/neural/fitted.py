"""A fitted ensemble of networks."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast
from mortorch.models.neural.network import Network
from mortorch.models.neural.windows import filled_log_rates, lacking_history
from mortorch.randomness import stream
from mortorch.training.fitted import Fitted, forecast_frame
from mortorch.training.options import Intervals

_MEMBER_POPULATIONS_PER_PASS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class FittedEnsemble(Fitted):
    """`recent` is the end of the training data, from which a forecast starts by default."""

    network: Network
    recent: MortalityData | None
    losses: Tensor

    def tables(self) -> dict[str, pd.DataFrame]:
        member, epoch = self.losses.isfinite().nonzero().T
        columns = {
            "member": member + self.options.ensemble.first_member,
            "epoch": epoch + 1,
            "loss": self.losses[member, epoch],
        }
        return super().tables() | {"training_loss": pd.DataFrame({name: own.tolist() for name, own in columns.items()})}

    def project(self, data: MortalityData, horizon: int, own_forecasts: bool) -> Tensor:
        """Log rates [member, population, age, year] on the forecast's years."""
        first = int(data.last_observed.min()) + 1
        positions = torch.arange(first, len(data.years) + horizon, device=data.mask.device)
        lead = (positions - data.last_observed[:, None])[:, None]
        size = max(1, _MEMBER_POPULATIONS_PER_PASS // self.network.size)
        parts = (data.select(data.populations[row : row + size]) for row in range(0, len(lead), size))
        with torch.no_grad():
            future = torch.cat([self.network.project(part, len(positions), own_forecasts) for part in parts], 1)
        known = filled_log_rates(data)[..., positions.clamp(max=len(data.years) - 1)]
        return torch.where(lead > 0, future.gather(-1, (lead - 1).clamp(min=0).expand_as(future)), known)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        data = data or self.recent
        if data is None:
            raise MortorchError("this ensemble holds no data of its own; give it the data to forecast")
        lacking = lacking_history(data, self.network.history)
        if 0 < len(lacking) < len(data.populations):
            warn(f"no forecast for {listing(lacking)}: it needs the last {self.network.history} years without a gap")
            data = data.select([name for name in data.populations if name not in lacking]).trimmed()
        grid, jump_off = forecast_frame(data, horizon)
        central = self.project(data, horizon, own_forecasts=False).mean(0).double()
        members = self.project(data, horizon, own_forecasts=True)
        spread = members - members.mean(0)

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            chosen = torch.randint(len(spread), (paths,), generator=stream(seed, "members"), device="cpu")
            return (central[..., year] + spread[chosen, ..., year] for year in range(central.shape[-1]))

        log_std = members.std(0, correction=int(len(members) > 1)).double()
        return Forecast(grid, central.exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed)
