"""The loss of a parametric module as a function of one vector, with its scaling, its refits and its derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mortorch._utils.randomness import normal, stream
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.factor.parametric import DecodedStructure, Surface, for_each, surface_of
from mortorch.models.factor.structure import Values
from mortorch.training.factor.few_deaths import with_prior, with_some_deaths
from mortorch.training.losses import Loss
from mortorch.training.options import Options

_PROBES = 24
_FIRST_ORDER_SLACK = 1e4  # on the tolerance of Newton's method; it leaves 0.01 of a log-likelihood
_LARGEST_ERROR = 1.0
_MOST_REFIT_ROUNDS, _STEPS_PER_ROUND, _REMEMBERED_STEPS = 20, 10, 20
_SOLVED, _NEARLY_SOLVED = 1e-6, 1e-2  # relative residuals of the equations for a gradient in the deaths


@dataclass(frozen=True, eq=False)
class Objective:
    """The vector holds the trained parameters of `state`, whose other entries stay as they are."""

    structure: DecodedStructure
    state: Values
    observed: Observations
    options: Options

    @property
    def loss(self) -> Loss:
        assert self.options.loss is not None
        return self.options.loss

    @property
    def tolerance(self) -> float:
        return self.options.trainer.tolerance or self.loss.tolerance * _FIRST_ORDER_SLACK

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self.structure.grid, self.observed)

    @cached_property
    def targets(self) -> Observations:
        """The observations, with the substitutes that keep the maximum of a likelihood finite."""
        if not self.loss.needs_exposure:
            return self.observed
        observed, shrunk = self.observed, [name in self.options.shrink for name in self.structure.grid.populations]
        if any(shrunk):
            observed = with_prior(observed, self.structure.mask.new_tensor(shrunk))
        return with_some_deaths(self.structure, observed)[0]

    @cached_property
    def _names(self) -> list[str]:
        return self.structure.template.trained_names()

    def vector(self) -> Tensor:
        return torch.cat([self.state[name].detach().flatten() for name in self._names])

    def state_at(self, vector: Tensor) -> Values:
        parts = vector.split([self.state[name].numel() for name in self._names])
        return self.state | {
            name: part.view_as(self.state[name]) for name, part in zip(self._names, parts, strict=True)
        }

    def log_rates(self, vector: Tensor, surface: Surface | None = None) -> Tensor:
        template, state = self.structure.template, self.state_at(vector)
        return template.decode(state, template.indices(state, surface or self.surface))

    def __call__(self, vector: Tensor) -> Tensor:
        """The loss, summed over the cells."""
        return (self.loss(self.log_rates(vector), self.targets) * self.targets.weight).sum()

    @torch.enable_grad()
    def errors(self, vector: Tensor) -> Tensor:
        """Each parameter's standard error if the others were known, from random probes of the Fisher information.

        In these units one step length suits all parameters, though their scales differ by many powers of ten.
        """
        point, generator = vector.detach().requires_grad_(), stream(self.options.seed, "probes")
        log_rates = self.log_rates(point)
        precision = (self.loss.derivatives(log_rates.detach(), self.targets)[2] * self.targets.weight).detach()
        if not precision.any():  # a loss without curvature
            precision = self.targets.weight
        probes = normal((_PROBES, *log_rates.shape), generator, precision).sign() * precision.sqrt()
        slopes = [torch.autograd.grad(log_rates, point, probe, retain_graph=True)[0] for probe in probes]
        information = torch.stack(slopes).square().mean(0)
        # A parameter that has no effect yet, as behind a layer of zeros, starts with the smallest steps.
        return (torch.where(information > 0, information, information.max()) + _LARGEST_ERROR**-2).rsqrt()

    @torch.enable_grad()
    def promised_gain(self, vector: Tensor, errors: Tensor) -> float:
        """How much the loss would fall if each parameter took a Newton step by itself."""
        point = vector.detach().requires_grad_()
        return float((torch.autograd.grad(self(point), point)[0] * errors).square().sum() / 2)

    def to(self, device: torch.device) -> Self:
        structure = self.structure
        effects = {
            name: replace(effect, groups=replace(effect.groups, index=effect.groups.index.to(device)))
            for name, effect in structure.effects.items()
        }
        return replace(
            self,
            structure=replace(structure, mask=structure.mask.to(device), effects=effects),
            state={name: tensor.to(device) for name, tensor in self.state.items()},
            observed=self.observed.map(lambda cells: cells.to(device)),
        )

    @torch.enable_grad()
    def refits(self, replicated: Observations, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors [replicate, parameter] for a batch of data sets, from this state, and which have converged.

        The replicates' losses are summed. Their curvatures are nearly the same, so one L-BFGS serves all at once.
        """
        batch, origin = replace(self, observed=replicated), self.vector()
        surface, targets = batch.surface, batch.targets
        moves = origin.new_zeros(len(surface.deaths), len(origin)).requires_grad_()
        optimizer = torch.optim.LBFGS(
            [moves], max_iter=_STEPS_PER_ROUND, history_size=_REMEMBERED_STEPS, line_search_fn="strong_wolfe"
        )

        def log_rates(vector: Tensor, curves: Tensor, deaths: Tensor) -> Tensor:
            return self.log_rates(vector, self.surface._replace(log_rates=curves, deaths=deaths))

        def losses() -> Tensor:
            fitted = for_each(log_rates, origin + errors * moves, surface.log_rates, surface.deaths)
            return (self.loss.for_members()(fitted, targets) * targets.weight).sum((1, 2, 3))

        def closure() -> Tensor:
            optimizer.zero_grad()
            (total := losses().sum()).backward()
            return total.detach()

        before = losses().detach()
        for _ in range(_MOST_REFIT_ROUNDS):
            optimizer.step(closure)
            after = losses().detach()
            converged, before = (before - after).abs() < self.tolerance, after
            if converged.all():
                break
        return (origin + errors * moves).detach(), converged

    def following(self) -> Values:
        """The state of a converged fit as a differentiable function of the observations.

        At the minimum the gradient g is 0, so d parameters = -H^-1 dg. The backward pass solves that by MINRES.
        """
        from scipy.sparse.linalg import LinearOperator, minres  # slow to import

        origin = self.vector()
        errors = replace(self, observed=self.observed.map(torch.detach)).errors(origin)
        moves = torch.zeros_like(origin).requires_grad_()
        (slope,) = torch.autograd.grad(self(origin + errors * moves), moves, create_graph=True)

        def curvature_times(direction: object) -> object:
            return torch.autograd.grad(slope, moves, origin.new_tensor(direction), retain_graph=True)[0].cpu().numpy()

        def solved(gradient: Tensor) -> Tensor:
            hessian = LinearOperator((len(origin),) * 2, curvature_times, dtype=float)
            solution = minres(hessian, gradient.cpu().numpy(), rtol=_SOLVED)[0]
            if (origin.new_tensor(curvature_times(solution)) - gradient).norm() > _NEARLY_SOLVED * gradient.norm():
                raise MortorchError("the fit is not at a strict minimum, so it has no gradient in the deaths")
            return origin.new_tensor(solution)

        step = slope - slope.detach()
        step.register_hook(solved)
        return self.state_at(origin - errors * step)
