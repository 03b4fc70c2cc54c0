"""A fitted ensemble of networks, with the prediction intervals of Schnürch (2022), section 4.2.2."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import pandas as pd
import torch
from torch import Generator, Tensor, nn
from torch.utils.checkpoint import checkpoint

from mortorch._utils.randomness import stream
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.models.declaration import Declaration, for_fine_tuning
from mortorch.models.neural.network import Network
from mortorch.models.neural.noise_network import noise_features
from mortorch.models.neural.parts.device_and_precision import with_tensors
from mortorch.models.neural.parts.windows import filled_log_rates, lacking_history
from mortorch.models.neural.wrappers.heads import quantiles_of_draws
from mortorch.models.neural.wrappers.neural import Neural
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.jump_off import forecast_frame, with_exposure_of
from mortorch.training.neural.noise import Noise
from mortorch.training.neural.paths import ensemble_sampler, head_sampler, module_sampler
from mortorch.training.neural.prediction import ensemble_fit, predicting, prediction_device, progress_bar
from mortorch.training.options import Intervals
from mortorch.uncertainty.spread import root, sampling_variance

_FOREIGN_SHARE = 0.02
_NO_NOISE = Noise(None, 0.0, 0.0)
_OF_TRAINED_WEIGHTS = ("val_loss", "best_epochs")


@dataclass(frozen=True, eq=False, repr=False)
class FittedEnsemble(Fitted):
    """Trained networks as a predictor. Its first arguments are those of `Fitted`.

    Args:
        network: All members, as one network.
        recent: The end of the training data, from which a forecast starts by default.
        losses: The training losses [member, epoch].
        noise: The errors beyond the members' spread, if they were estimated.
        members: The seed and the number of each member.
    """

    network: Network
    recent: MortalityData | None
    losses: Tensor
    noise: Noise | None
    members: list[tuple[int, int]]

    def member(self, index: int) -> nn.Module:
        """A copy of one member. For `Neural` and `Custom` it is an instance of the user's class.

        Args:
            index: The member's position in the ensemble, from 0.
        """
        return self.network.member(index)

    @property
    def module(self) -> Network:
        """The network of all members, with gradients for the parameters that training would change."""
        if not any(values.requires_grad for values in self.network.parameters()):
            fresh = self.network.spawn([stream("overwritten")])
            for values, example in zip(self.network.parameters(), fresh.parameters(), strict=True):
                values.requires_grad_(example.requires_grad)
        return self.network

    def _learned_tensors(self) -> list[Tensor]:
        return [*self.network.parameters(), *self.network.buffers()]

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in summary.items() if name not in _OF_TRAINED_WEIGHTS} | {"modified": True}

    def with_covariates(self, table: Any) -> Self | None:
        if not self.network.data_needs().covariates:
            return None
        return replace(self, network=self.network.with_covariates(table))

    def tables(self) -> dict[str, pd.DataFrame]:
        member, epoch = self.losses.isfinite().nonzero().T
        columns = {"member": member, "epoch": epoch + 1, "loss": self.losses[member, epoch]}
        losses = pd.DataFrame({name: values.tolist() for name, values in columns.items()})
        return super().tables() | {"training_loss": losses}

    def declaration(self) -> Declaration:
        return for_fine_tuning(self.network.declaration(), self.network.size)

    def holdings(self) -> Holdings:
        return Holdings(
            self.recent,
            continues="data",
            has_module=True,
            has_fixed_ages=True,
            periods_read=self.network.history if self.network.reads_history else 0,
            members=self.network.size,
        )

    def of_members(self, positions: Sequence[int]) -> Self:
        for position in positions:
            self.network.check_member(position)
        network = self.network.with_members([self.network.members(position, position + 1) for position in positions])
        members = [self.members[position] for position in positions]
        summary = self._summary_after_change(self.summary) | {"members": len(members)}
        return replace(self, network=network, losses=self.losses[list(positions)], members=members, summary=summary)

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        if self.recent is None or not self.network.reads_history:
            return None
        return replace(self, recent=replace(self.recent, deaths=deaths))

    def central_forecast(self, horizon: int, data: MortalityData | None) -> Forecast:
        if self._draws_paths:  # its centre is their median
            return super().central_forecast(horizon, data)
        data = self._usable(data.trimmed() if data else self.recent)
        grid, jump_off = forecast_frame(data, horizon)
        project = partial(self._predicting(data).project, own_forecasts=False)
        central = self._on_calendar(data, horizon, project, filled_log_rates(data)).mean(0).double()
        forecast = Forecast(grid, central.exp(), jump_off, trained_until=self.last_training_year)
        return with_exposure_of(data, forecast)

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        twin = replace(self, network=copy.deepcopy(self.network).requires_grad_())
        return twin, dict(twin.network.stack.named_parameters())

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        """Each cell's prediction from the years before it."""
        examples = self.network.examples(data)
        count = examples.originals or len(examples.cells)
        cells = examples.cells[:count]
        inputs = tuple(values[:count] for values in examples.inputs)
        mean = ensemble_fit(self.network, inputs, cells.shape[1], trainer=self.options.trainer).mean
        steps = self.network.horizon
        cells, mean = cells[:, ::steps].flatten(), mean[:, ::steps].flatten()
        log_rate = data.deaths.new_full((data.mask.numel() + 1,), torch.nan).index_put_((cells,), mean.double())
        log_rate = log_rate[:-1].view(data.grid.shape)
        return log_rate.nan_to_num(), data.mask & ~log_rate.isnan()

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        data = self._usable(data or self.recent)
        grid, jump_off = forecast_frame(data, horizon)
        network = self._predicting(data)
        if network.draws_paths:
            return self._forecast_of_paths(cast(Neural, network), data, horizon, grid, jump_off, intervals, seed)
        project = partial(network.project, own_forecasts=False)
        central = self._on_calendar(data, horizon, project, filled_log_rates(data)).mean(0).double()
        forecast = Forecast(grid, central.exp(), jump_off, intervals.level, paths=intervals.paths, seed=seed)
        if network.has_head and network.knows_its_noise:
            parts = self._intervals_of_head(cast(Neural, network), data, horizon, central, forecast, intervals)
        else:
            parts = self._intervals_of_members(network, data, horizon, central, forecast, intervals)
        forecast = replace(forecast, observed=intervals.noise or intervals.poisson, **parts)
        return with_exposure_of(data, replace(forecast, independence=self._independence(grid)))

    def _forecast_of_paths(
        self,
        network: Neural,
        data: MortalityData,
        horizon: int,
        grid: Grid,
        jump_off: tuple[int, ...],
        intervals: Intervals,
        seed: int,
    ) -> Forecast:
        """The median and the quantiles are those of the forecast's own `paths` at its `seed`."""
        network = with_tensors(network, torch.clone)  # later changes of the weights must not reach these paths
        in_order = data.select(sorted(data.populations))  # so that the draws do not depend on the order
        rows, known = list(map(in_order.populations.index, data.populations)), filled_log_rates(in_order)

        def draw(per_member: int, generator: Generator) -> Tensor:
            project = partial(network.project_paths, per_member=per_member, generator=generator)
            log_rates = self._on_calendar(in_order, horizon, project, known)[:, rows]
            if not log_rates.isfinite().all():
                raise MortorchError(f"some paths of {network.kind.__name__} are not finite; try a shorter horizon")
            return log_rates

        sampler, scores = module_sampler(draw, grid, network.size, len(data.years)), network.knots(intervals.level)
        years = [quantiles_of_draws(year.movedim(0, -1), scores) for year in sampler(intervals.paths, seed)]
        quantiles = torch.stack(years, -1)
        central = quantiles[scores.index(0.0)]
        curve = QuantileCurve(central.new_tensor(scores), quantiles - central)
        forecast = Forecast(
            grid, central.exp(), jump_off, intervals.level, curve.spread, sampler, intervals.paths, seed
        )
        forecast = replace(
            forecast,
            quantile_curve=curve,
            variances={"trend": curve.spread**2} | _counting_noise(forecast, data, intervals),
            observed=intervals.noise or intervals.poisson,
            independence=None if network.reads_other_populations else "draw them together, under models.Panel",
        )
        return with_exposure_of(data, forecast)

    @property
    def _draws_paths(self) -> bool:
        return self.network.draws_paths

    def _predicting(self, data: MortalityData) -> Network:
        """A twin on the device that predicts. A user may have left `module` elsewhere, or in training mode."""
        network = self.module if torch.is_grad_enabled() else self.network
        return network.on_device(prediction_device(self.options.trainer, data.mask)).eval()

    def _independence(self, grid: Grid) -> str | None:
        dependence = self.noise and self.noise.dependence
        if dependence and (dependence.countries if len(set(grid.countries)) > 1 else dependence.sexes):
            return None
        return "train or fine-tune the ensemble on these populations together, with intervals.noise=true"

    def _intervals_of_members(
        self,
        network: Network,
        data: MortalityData,
        horizon: int,
        central: Tensor,
        forecast: Forecast,
        intervals: Intervals,
    ) -> dict[str, Any]:
        """The forecast's `variances`, `log_std` and `sampler`, from the members' spread and the noise."""
        if intervals.poisson:
            data.require_exposure("intervals.poisson")
        known, noise = filled_log_rates(data), self.noise or _NO_NOISE
        members = self._on_calendar(data, horizon, partial(network.project, own_forecasts=True), known)
        spread = (members - members.mean(0)) / math.sqrt(max(len(members) - 1, 1))
        exposure = data.exposure_at_end
        sampling = sampling_variance(central, exposure) * (forecast.projected & data.has_exposure & intervals.noise)
        variances = {"model": spread.square().sum(0).double()}
        if network.knows_its_noise:
            systematic = self._on_calendar(data, horizon, network.project_variance).mean(0).double()
            variances |= {"trend": systematic, "noise": sampling}
        elif intervals.noise:
            variances["noise"] = _noise_variance(noise, forecast, central, exposure, sampling)
            systematic = (variances["noise"] - sampling).clamp(min=0)
        else:
            systematic = sampling
        return {
            "variances": variances,
            "log_std": root(variances["model"] + systematic),
            "sampler": ensemble_sampler(central, spread, systematic, noise, forecast.grid),
        }

    def _intervals_of_head(
        self,
        network: Neural,
        data: MortalityData,
        horizon: int,
        central: Tensor,
        forecast: Forecast,
        intervals: Intervals,
    ) -> dict[str, Any]:
        """The forecast's `quantile_curve`, `variances` and `sampler`, from the quantiles of the network's head."""
        noise, scores = self.noise or _NO_NOISE, network.knots(intervals.level)
        project = partial(network.project_spread, scores=scores, year_correlation=noise.year_correlation)
        *offsets, persistence = self._on_calendar(data, horizon, project).double().split(len(scores))
        observed, underlying = (QuantileCurve(central.new_tensor(scores), part) for part in offsets)
        variances = {"trend": underlying.spread**2}
        if not network.holds_counting_noise:  # the forecast counts deaths on top
            variances |= _counting_noise(forecast, data, intervals)
        elif intervals.noise:
            variances["noise"] = (observed.spread**2 - variances["trend"]).clamp(min=0)
        return {
            "quantile_curve": replace(underlying, observed_offsets=observed.offsets)
            if network.holds_counting_noise
            else underlying,
            "log_std": underlying.spread,
            "variances": variances,
            "sampler": head_sampler(central, underlying, persistence[0], noise, forecast.grid),
        }

    def _usable(self, data: MortalityData | None) -> MortalityData:
        if data is None:
            raise MortorchError("this ensemble holds no data of its own; give it the data to forecast (data=...)")
        years = self.network.least_history
        lacking = lacking_history(data, years)
        if 0 < len(lacking) < len(data.populations):
            warn(f"no forecast for {listing(lacking)}: it needs the last {counted(years, 'year')} without a gap")
            data = data.select([name for name in data.populations if name not in lacking]).trimmed()
        shares = zip(data.populations, self.network.out_of_range(data).tolist(), strict=True)
        if foreign := [f"{name} ({share:.0%})" for name, share in shares if share > _FOREIGN_SHARE]:
            warn(f"inputs lie outside the range of the training data, so check these forecasts: {listing(foreign)}")
        self.network.check_scenario(self.grid.populations + data.populations)
        return data

    def _on_calendar(
        self,
        data: MortalityData,
        horizon: int,
        project: Callable[[MortalityData, int], Tensor],
        known: Tensor | None = None,
    ) -> Tensor:
        """What `project` gives, as [..., population, age, year] on the forecast's years.

        Up to each population's jump-off it holds `known`, or else 0.
        """
        stop = len(data.years) + horizon
        positions = torch.arange(int(data.last_observed.min()) + 1, stop, device=data.mask.device)
        lead = (positions - data.last_observed[:, None])[:, None]
        # A country's sexes stay together, since a network may read both.
        countries = list(dict.fromkeys(data.grid.countries))
        device = prediction_device(self.options.trainer, data.mask)
        size = len(countries) if self.network.reads_other_populations else self.network.countries_per_pass
        parts, order = [], list[str]()
        # Computed again, a gradient needs the memory of one pass. But a generator would give other draws then.
        if data.deaths.requires_grad and len(countries) > size and not self._draws_paths:
            project = partial(checkpoint, project, use_reentrant=False)
        trainer = self.options.trainer
        with predicting(trainer), progress_bar("forecast", len(data.populations), trainer) as bar:
            for start in range(0, len(countries), size):
                part = data.select(countries=countries[start : start + size])
                steps = stop - int(part.last_observed.min()) - 1
                projected = project(part.to(device), steps).to(data.mask.device)
                parts.append(nn.functional.pad(projected, (0, len(positions) - steps)))
                order += part.populations
                bar.update(len(part.populations))
        future = torch.cat(parts, 1)[:, list(map(order.index, data.populations))]
        past = 0.0 if known is None else known[..., positions.clamp(max=len(data.years) - 1)]
        return torch.where(lead > 0, future.gather(-1, (lead - 1).clamp(min=0).expand_as(future)), past)


def _counting_noise(forecast: Forecast, data: MortalityData, intervals: Intervals) -> dict[str, Tensor]:
    """The entry of `variances` for a head that describes underlying rates."""
    if not intervals.noise:
        return {}
    sampling = sampling_variance(forecast.rate.log(), data.exposure_at_end)
    return {"noise": sampling * (forecast.projected & data.has_exposure)}


def _noise_variance(noise: Noise, forecast: Forecast, central: Tensor, exposure: Tensor, sampling: Tensor) -> Tensor:
    if noise.network is None:
        raise MortorchError("this ensemble has no noise network; set intervals.noise=false or train it again")
    ages, years = central.new_tensor(forecast.ages)[:, None], central.new_tensor(forecast.years)
    variance = noise.network.variance(noise_features(ages, years, central, exposure)).double()
    if noise.growth is not None:
        variance = variance + noise.growth_at(forecast.lead, (variance - sampling).clamp(min=0))
    return variance * forecast.projected
