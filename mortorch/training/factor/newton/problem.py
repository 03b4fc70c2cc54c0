"""A batch of fits of one structure: the objective and its derivatives, cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch.data.observations import Observations
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.losses import Loss


def is_built_in(loss: Loss) -> bool:
    """Such a loss is known to treat every cell alike, and to keep no state."""
    return type(loss).__module__ == Loss.__module__


def allows_threads(structure: Structure, loss: Loss) -> bool:
    return structure.mask.device.type == "cpu" and is_built_in(loss)


class Point(NamedTuple):
    """The objective [batch], and its slope and curvature in the predictor of each cell."""

    objective: Tensor
    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True, eq=False)
class Problem:
    """Every tensor is [batch, population, ...]. A penalty is a row [coefficients, target] per term."""

    structure: Structure
    loss: Loss
    observed: Observations
    penalties: dict[str, Tensor]
    weighted: bool

    @classmethod
    def of(cls, structure: Structure, loss: Loss, observed: Observations) -> Self:
        weighted = bool((observed.weight != 1).any())
        observed = Observations(*torch.broadcast_tensors(*observed))
        penalties = {}
        for name in structure.free:
            effect = structure.effects[name]
            if not effect.penalties:
                continue
            # An equality must outweigh the information in the data, but not swamp the arithmetic.
            curvature = loss.derivatives(observed.log_rate, observed)[2].detach()
            firmness = (10 * (curvature * observed.weight).sum((1, 2, 3))).sqrt()[:, None, None, None]
            # Each population carries its share of its group's penalty.
            share = effect.groups.total(torch.ones_like(effect.groups.index), 0)[effect.groups.index].double().rsqrt()
            parts = []
            for penalty in effect.penalties:
                rows = torch.nn.functional.pad(penalty.rows, (0, 1), value=penalty.target)
                rows = rows.expand(len(effect.groups), -1, -1)[effect.groups.index] * share[:, None, None]
                parts.append(rows * (firmness if penalty.hard else torch.ones_like(firmness)))
            penalties[name] = torch.cat(parts, -2)
        return cls(structure, loss, observed, penalties, weighted)

    def __len__(self) -> int:
        return len(self.observed.deaths)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        penalties = {name: function(rows) for name, rows in self.penalties.items()}
        return replace(self, observed=self.observed.map(function), penalties=penalties)

    def violations(self, values: Values, name: str) -> Tensor:
        """[batch, population, row]"""
        rows, effect = self.penalties[name], self.structure.effects[name].groups.spread(values[name], -2)
        return (rows[..., :-1] * effect[..., None, :]).sum(-1) - rows[..., -1]

    def objective(self, values: Values, correction: Tensor | None = None) -> Tensor:
        """The differentiable objective [batch], with a `correction` added to the log rates."""
        log_rates = self.structure.log_rates(values)
        if correction is not None:
            log_rates = log_rates + correction
        return self._total(self.loss(log_rates, self.observed) * self.observed.weight, values)

    def at(self, values: Values) -> Point:
        """Values with a batch of 1 stand for all fits."""
        shape, predictor = self.observed.deaths.shape, self.structure.predictor(values)
        predictor = predictor.expand(len(predictor), *shape[1:]) if is_built_in(self.loss) else predictor.expand(shape)
        log_rate = self.structure.to_log_rate(predictor)
        cells, slope, curvature = self.loss.derivatives(log_rate, self.observed)
        if self.structure.link == "logit":
            gain = (torch.nn.functional.logsigmoid(predictor) - log_rate).exp()
            slope, curvature = slope * gain, curvature * gain**2
        if self.weighted:
            cells, slope, curvature = (part * self.observed.weight for part in (cells, slope, curvature))
        return Point(self._total(cells, values), slope, curvature.expand(shape))

    def _total(self, cells: Tensor, values: Values) -> Tensor:
        total = cells.sum((1, 2, 3))
        for name in self.penalties:
            total = total + self.violations(values, name).square().sum((1, 2)) / 2
        return total
