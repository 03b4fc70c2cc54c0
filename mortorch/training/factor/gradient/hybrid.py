"""Trains a factor model and its neural correction together."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from mortorch.data import MortalityData
from mortorch.models.hybrid import Correction, Hybrid
from mortorch.training.factor.estimation import as_batch
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.fitted_hybrid import FittedHybrid
from mortorch.training.factor.fitting import by_newton, set_up
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.factor.summary import summarise
from mortorch.training.module_settings import for_the_solver
from mortorch.training.options import Options


class HybridLearner(Learner):
    """Starts from a fit of the factor model alone and a correction of 0, or from a fitted hybrid."""

    default_learning_rate = 0.03
    default_epochs = 10
    default_schedule = "cosine"
    information: Tensor

    def __init__(
        self, hybrid: Hybrid, data: MortalityData, options: Options, start: FittedFactorModel | None = None
    ) -> None:
        if start is None:
            start = _plain_fit(hybrid, data, options)
            options = replace(options, weights=start.options.weights, shrink=start.options.shrink)
        options = options.with_loss("poisson", start.model.link, data)
        super().__init__(start.model, data, options, start.values, for_small_rates=True)
        self.hybrid = hybrid.with_arguments(factor_model=start.model)
        observed, log_rates = self.problem.observed.map(lambda cells: cells[0]), start.log_rates
        information = self.problem.loss.derivatives(log_rates, observed)[2] * observed.weight
        self.register_buffer("information", information)
        if isinstance(start, FittedHybrid):
            self.correction = Correction(data, start.weights, start.scale)
        else:
            # In units of what the factor model misses, one learning rate suits any data.
            missed = (information * (observed.log_rate - log_rates) ** 2).sum((1, 2)) / information.sum((1, 2))
            self.correction = Correction(data, hybrid.first_weights(data, options.seed), missed.sqrt())

    def forward(self) -> Tensor:
        return super().forward() + self.correction.forward()

    def loss(self) -> Tensor:
        """The loss with the penalties, per cell."""
        problem, correction = self.problem, self.correction.forward()
        penalty = self.hybrid.shrinkage / 2 * (self.information * correction**2).sum()
        return (problem.objective(as_batch(self.effects()), correction)[0] + penalty) / problem.observed.weight.sum()

    def has_converged(self) -> bool:
        return False

    def snapshot(self) -> FittedHybrid:
        def copied(values: Tensor) -> Tensor:
            return values.detach().to(self.data.deaths, copy=True)

        weights = {name: copied(weight) for name, weight in self.correction.weights.items()}
        return FittedHybrid(
            **super().snapshot().arguments(), hybrid=self.hybrid, weights=weights, scale=copied(self.correction.scale)
        )


def _plain_fit(hybrid: Hybrid, data: MortalityData, options: Options) -> FittedFactorModel:
    """The factor model by its own method. Only the settings of the solver apply to it."""
    model = hybrid.factor_model
    loss = options.loss if model.method == "likelihood" else None
    model, options = set_up(model, data, replace(for_the_solver(options), loss=loss))
    return by_newton(model, data, options)[0]


def fit_hybrid(model: Hybrid, data: MortalityData, options: Options) -> FittedFactorModel:
    from mortorch.training.factor.gradient.descent import descend  # a forecast must not wait for Lightning

    descent = descend(partial(HybridLearner, model), data, options, "Hybrid")
    fitted = descent.learner.snapshot()
    summarise(fitted, {"epochs": descent.epochs} | descent.validation)
    return fitted
