"""Goodness of fit of factor models."""

import math
from typing import Any

import torch
from torch import Tensor

from mortorch._utils.randomness import normal, stream
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import counted, warn
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.factor.newton.chunks import Chunk, chunks_of
from mortorch.training.factor.newton.problem import Point, Problem, allows_threads, is_built_in
from mortorch.training.factor.newton.system import System
from mortorch.training.factor.newton.threads import side_by_side
from mortorch.training.losses import Binomial, Loss, Poisson, SquaredError

_LOG_STEP = 0.02  # of a central difference, whose error is below 1e-5 for each parameter


@torch.inference_mode()
def count_parameters(structure: Structure) -> int:
    """The free parameters: the rank of the model's Jacobian at a generic point, less equalities.

    Each direction that the data leaves open adds log(damping) to the log-determinant of the damped
    information matrix, so two dampings count those directions.
    """
    weight = structure.mask.double().expand(2, *structure.grid.shape)
    generator, values, count = stream("generic point"), {}, 0
    for name in structure.free:
        observed = structure.estimated(name)
        values[name] = (normal(observed.shape, generator, weight) * observed).expand(2, -1, -1)
        count += int(observed.sum())
        # The sum of a smoothed age effect fixes only its scale, which the rank has already left out.
        for penalty in structure.effects[name].penalties:
            if penalty.hard and not penalty.target:
                count -= int(penalty.rows.expand(len(observed), -1, -1).any(-1).sum())
    problem = Problem(structure, SquaredError(), Observations(*[weight] * 4), penalties={}, weighted=True)
    dampings = weight.new_tensor([1e-9, 1e-10])[:, None].expand(weight.shape[:2])

    def log_determinants(chunk: Chunk) -> float:
        """Their sum at the higher damping, less that at the lower one."""
        part, damping = chunk.problem(), dampings[chunk.place][:, 0]
        system = System(part, chunk.take(values), Point(*[part.observed.weight] * 3), damping)
        return float((system.log_determinant * torch.where(damping == dampings[0, 0], 1, -1)).sum())

    gaps = side_by_side(log_determinants, chunks_of(problem), allows_threads(structure, problem.loss))
    return count - round(sum(gaps) / math.log(10))


def is_smoothed(structure: Structure) -> bool:
    return any(not penalty.hard for name in structure.free for penalty in structure.effects[name].penalties)


@torch.inference_mode()
def effective_parameters(problem: Problem, values: Values) -> float:
    """The trace of the hat matrix of one penalised fit: tr((H + P)^+ H), for the information H and the penalties P.

    That is the slope of log det(s H + P) in log s at s = 1, so it takes two factorisations and no inverse. Directions
    that neither the data nor a penalty settles hold only the damping, which does not grow with s, and so count 0.
    """

    def trace(chunk: Chunk) -> float:
        part, at = chunk.problem(), chunk.take(values)
        point = part.at(at)

        def log_determinant(scale: float, damping: float) -> Tensor:
            scaled = point._replace(curvature=point.curvature * scale)
            return System(part, at, scaled, torch.full_like(point.objective, damping / scale)).log_determinant

        for damping in (1e-10, 1e-8, 1e-6):  # the rounding of a huge penalty may swamp the least
            above, below = (log_determinant(math.exp(step), damping) for step in (_LOG_STEP, -_LOG_STEP))
            if (above - below).isfinite().all():
                break
        return float((above - below).sum()) / (2 * _LOG_STEP)

    total = sum(side_by_side(trace, chunks_of(problem), allows_threads(problem.structure, problem.loss)))
    if math.isfinite(total):
        return round(total, 3)
    warn("the smoothing is too strong to count the effective parameters, so all count; lower model.smoothing")
    return count_parameters(problem.structure)


def goodness_of_fit(
    data: MortalityData, observed: Observations, log_rate: Tensor, loss: Loss, n_parameters: float
) -> dict[str, Any]:
    """AIC and BIC come from the loss's likelihood, or else from the log rates' MSE (Schnürch 2022, equation 2.38)."""
    weight, cells = observed.weight, int(observed.weight.count_nonzero())
    if cells < weight.numel() and is_built_in(loss):  # most cells are empty where histories differ in length
        used = weight.flatten().nonzero()[:, 0]
        log_rate, *parts = (values.flatten().index_select(0, used) for values in (log_rate, *observed))
        observed = Observations(*parts)

    def total(values: Tensor) -> float:
        return float((values * observed.weight).sum())

    mse = total((log_rate - observed.log_rate) ** 2) / float(weight.sum())
    result: dict[str, Any] = {"n_observations": cells, "n_parameters": n_parameters, "mse_log": mse}
    of_loss = loss.log_likelihood(log_rate, observed)
    if data.has_exposure:
        poisson = of_loss if type(loss) is Poisson else None
        result["log_likelihood"] = total(Poisson().log_likelihood(log_rate, observed) if poisson is None else poisson)
        result["deviance"] = 2 * total(Poisson()(log_rate, observed))
    if of_loss is not None and not isinstance(loss, Poisson):
        result["loss_log_likelihood"] = total(of_loss)
    if type(loss) in (Poisson, Binomial) and cells > n_parameters:
        _, slope, information = loss.derivatives(log_rate, observed)
        result["pearson_dispersion"] = total(slope**2 / information.clamp(min=1e-30)) / (cells - n_parameters)
    # Criteria compare only where these two agree.
    result["likelihood"] = "normal log rates" if of_loss is None else type(loss).__name__
    result["fitted_to"] = f"{counted(cells, 'cell')} with " + (
        f"{total(observed.deaths):,.0f} deaths in {total(observed.exposure):,.0f} person-years"
        if data.has_exposure
        else f"a mean log rate of {total(observed.log_rate) / float(weight.sum()):.6f}"
    )
    misfit = cells * math.log(max(mse, 1e-300)) if of_loss is None else -2 * total(of_loss)
    return result | {"aic": misfit + 2 * n_parameters, "bic": misfit + math.log(cells) * n_parameters}


def deviance_residuals(log_rate: Tensor, observed: Observations) -> Tensor:
    """Signed roots of the Poisson deviance; 0 where a cell has no weight."""
    half_deviance, slope, _ = Poisson().derivatives(log_rate, observed)
    return torch.where(observed.weight > 0, -slope.sign() * (2 * half_deviance).clamp(min=0).sqrt(), 0)


def explanation_ratios(log_rate: Tensor, observed: Observations) -> Tensor:
    """The share of each population's variation around its mean log rates that the fit explains."""
    weight = observed.weight
    mean = (observed.log_rate * weight).sum(-1, True) / weight.sum(-1, True).clamp(min=1e-300)
    left, total = (((observed.log_rate - fit) ** 2 * weight).sum((-2, -1)) for fit in (log_rate, mean))
    return 1 - left / total.clamp(min=1e-300)
