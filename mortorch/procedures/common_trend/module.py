"""The pair models of a common mortality trend as one module. Their lags and averaging weights stay as chosen."""

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.factor.structure import log_rate_of, predictor_of
from mortorch.procedures.common_trend.lagged_pairs import LINKS, PARAMETERS, PairFits, bridged
from mortorch.training.factor.gradient.learner import errors_per_unit
from mortorch.training.factor.gradient.module import WholeDataModule
from mortorch.training.fitted import Fitted
from mortorch.training.losses import Binomial
from mortorch.training.options import Options

_OF_THE_SEARCH = ("members", "stages", "shares")
_TRAINED = {"acf": PARAMETERS, "cbd": ("trend", "index")}  # the age shapes of CBD are fixed


class PairPredictor(Protocol):
    """What a module starts from, and what makes a predictor of it again."""

    @property
    def fits(self) -> PairFits: ...

    @property
    def base(self) -> str: ...

    @property
    def shares(self) -> Tensor: ...

    def with_trained(self, fits: PairFits, data: MortalityData, options: Options) -> Fitted: ...


class PairLearner(nn.Module):
    """Each effect is origin + unit x move, with units from its standard errors, as in a factor model's `Learner`."""

    members: Tensor
    stages: Tensor
    shares: Tensor

    def __init__(self, start: PairPredictor, data: MortalityData, options: Options) -> None:
        super().__init__()
        assert options.loss is not None
        fits, self.link, self.cell_loss = start.fits, LINKS[start.base], options.loss
        stages = fits.offset[..., None] + torch.arange(len(data.years), device=fits.offset.device)
        observed = Observations(*torch.broadcast_tensors(*options.observations(data)))
        fixed = {"members": fits.members, "stages": stages, "shares": start.shares} | observed._asdict()
        for name, values in fixed.items():
            self.register_buffer(name, values.clone(), persistent=False)
        self.moves = nn.ParameterDict()
        for name in PARAMETERS:
            self.register_buffer(f"origin_{name}", getattr(fits, name).detach().clone())
        for name, unit in self._units(_TRAINED[start.base]).items():
            self.register_buffer(f"unit_{name}", unit)
            self.moves[name] = nn.Parameter(torch.zeros_like(unit))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: self.get_buffer(name).clone() for name in _OF_THE_SEARCH})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The parameters mean nothing with other pairs or lags. State dicts of earlier versions do not name theirs."""
        for name in _OF_THE_SEARCH:
            present = self.get_buffer(name)
            saved = state_dict.pop(prefix + name, present).to(present)
            if saved.shape != present.shape or not torch.allclose(saved, present):
                raise MortorchError(
                    "the state dict is of a search that chose other pairs, lags or weights; "
                    "build the module from the saved model and the data of its fit"
                )
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def effects(self) -> dict[str, Tensor]:
        """The present values, in the shapes of `PairFits`."""
        origins = {name: self.get_buffer(f"origin_{name}") for name in PARAMETERS}
        return origins | {
            name: origins[name] + self.get_buffer(f"unit_{name}") * move for name, move in self.moves.items()
        }

    def observed(self) -> Observations:
        """The cells [pair, member, age, year]."""
        return Observations(*(self.get_buffer(name)[self.members] for name in Observations._fields))

    def predictors(self, effects: dict[str, Tensor]) -> Tensor:
        """Each pair model's fit [pair, member, age, year], on the scale of the link."""
        trend = effects["trend"].gather(1, self.stages.flatten(1)).view_as(self.stages)
        common = effects["trend_effect"][:, None, :, None] * trend[:, :, None]
        return effects["level"][..., None] + common + effects["effect"][..., None] * effects["index"][:, :, None]

    def forward(self) -> Tensor:
        """Log rates [population, age, year], averaged over each population's pair models."""
        return log_rate_of(torch.tensordot(self.shares, self.predictors(self.effects()).flatten(0, 1), 1), self.link)

    def loss(self) -> Tensor:
        """The loss of every pair model on its two populations, summed over the cells."""
        observed = self.observed()
        return (
            self.cell_loss(log_rate_of(self.predictors(self.effects()), self.link), observed) * observed.weight
        ).sum()

    def _units(self, names: tuple[str, ...]) -> dict[str, Tensor]:
        observed, origins = self.observed(), self.effects()
        derivatives = self.cell_loss.derivatives(log_rate_of(self.predictors(origins), self.link), observed)
        cells, slope, curvature = (values * observed.weight for values in derivatives)
        gradients = self._summed_over_cells(slope, origins)
        # The fit is linear in each effect, so at the squared effects its derivatives are the squared ones.
        information = self._summed_over_cells(curvature, {name: values**2 for name, values in origins.items()})
        errors = {
            name: torch.where(information[name] > 0, information[name], information[name].mean() + 1).rsqrt()
            for name in names
        }
        distances = torch.cat([(gradients[name] * errors[name]).flatten() for name in names])
        size = errors_per_unit(distances.square().mean().sqrt(), self.cell_loss, cells.sum() / observed.weight.sum())
        return {name: error * size for name, error in errors.items()}

    def _summed_over_cells(self, cells: Tensor, effects: dict[str, Tensor]) -> dict[str, Tensor]:
        """For each value of each effect, the sum of the cells times their derivative in it."""
        sums: dict[str, Tensor] = torch.func.vjp(self.predictors, effects)[1](cells)[0]
        return sums


class CommonTrendModule(WholeDataModule):
    """A call gives the averaged log rates [population, age, year]; `loss` is that of the pair models."""

    model: PairLearner

    def __init__(self, start: PairPredictor, data: MortalityData, options: Options) -> None:
        if start.base == "cbd" and options.loss is None:
            options = replace(options, loss=Binomial())
        options = replace(options.with_loss("mse", LINKS[start.base], data), validation=None)
        super().__init__(options, validates=False)
        self.start, self.data = start, data
        self.model = PairLearner(start, data, options)

    def forward(self) -> Tensor:
        return self.model.forward()

    def loss(self, batch: object = None) -> Tensor:
        return self.model.loss()

    @torch.no_grad()
    def predictor(self) -> Fitted:
        learner, start = self.model, self.start
        effects, observed = learner.effects(), learner.observed()
        if not all(values.isfinite().all() for values in effects.values()):
            raise MortorchError("the module's parameters are not finite; train it again with a lower learning rate")
        squares = (predictor_of(observed.log_rate, learner.link) - learner.predictors(effects)) ** 2 * observed.weight
        seen = (observed.weight > 0).any(2)
        members_seen = torch.zeros_like(effects["trend"]).scatter_add(
            1, learner.stages.flatten(1), seen.flatten(1).to(effects["trend"])
        )
        fields = effects | {
            "trend": bridged(effects["trend"], members_seen > 0),
            "trend_seen": members_seen > 0,
            "seen": seen,
            "misfit": (squares.sum(-1) / observed.weight.sum(-1).clamp(min=1e-300)).sqrt(),
            "converged": torch.zeros_like(start.fits.converged),
        }
        copies = {name: values.to(getattr(start.fits, name), copy=True) for name, values in fields.items()}
        return start.with_trained(replace(start.fits, **copies), self.data, self.options)
