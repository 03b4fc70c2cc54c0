"""Fits a user's nn.Module as a factor model."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

from torch import nn

from mortorch._utils.arguments import checked
from mortorch._utils.randomness import derive_seed
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, warn
from mortorch.models.factor.parametric import ParametricDescription
from mortorch.models.neural.wrappers.wrapper import ModuleClass
from mortorch.procedures.parametric.fitted import FittedParametricEnsemble, ParametricLearner, shared_out
from mortorch.training.factor.few_deaths import runs_away
from mortorch.training.factor.summary import summarise
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options
from mortorch.training.procedure import Procedure


@checked("model")
class Parametric(ParametricDescription, Procedure):
    """Any nn.Module that yields fitted log rates from period indices, as a factor model.

        log m[population, age, year] = module(indices)[population, age, year]

    The module is built as `module(surface, **settings)` from a `Surface`. Its method `indices(surface)` gives the
    indices [group, index, year], and `forward(indices)` decodes each year's indices into log rates. The groups are
    the populations, unless it has an attribute `sharing` as the terms of a factor model do. It may offer
    `constrain(surface, constraints)`, which changes its parameters in place and keeps its rates.

    Args:
        module: The class, not an instance.
        **settings: Further arguments of its constructor.
    """

    def __init__(self, module: ModuleClass, **settings: Any) -> None:
        self.wrap(module, settings)
        self.check_constructor("surface", None)
        if not callable(getattr(self.kind, "indices", None)):
            raise MortorchError(f"{self.kind.__name__} needs a method indices(surface) that gives [group, index, year]")

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        size = options.ensemble.size or 1
        if size == 1:
            return self._fit_member(data, options)
        members = []
        for number in range(size):
            seed, intervals = derive_seed(options.seed, number), shared_out(options.intervals, number, size)
            of_member = replace(options, seed=seed, intervals=intervals).within(f"member_{number}")
            members.append(self._fit_member(data, of_member))
        summary: dict[str, Any] = {"members": size, "converged": all(part.summary["converged"] for part in members)}
        if losses := [member.summary["val_loss"] for member in members if "val_loss" in member.summary]:
            summary["val_loss"] = sum(losses) / size
        options = replace(options, loss=members[0].options.loss, validation=None).detached()
        return FittedParametricEnsemble(data.grid, options, summary, members, [1 / size] * size)

    def _fit_member(self, data: MortalityData, options: Options) -> Fitted:
        from mortorch.training.factor.gradient.descent import descend  # Lightning is slow to import

        name, trainer = self.kind.__name__, options.trainer
        options = options.with_settings({"trainer.optimizer": trainer.optimizer or "lbfgs"})
        descent = descend(partial(ParametricLearner, self), data, options, name)
        is_displaced = bool(descent.validation or trainer.weight_decay)
        fitted = replace(descent.learner.snapshot(), displaced=is_displaced)
        assert fitted.options.loss is not None
        is_sparse = runs_away(fitted.log_rates, fitted.observations) & fitted.options.loss.needs_exposure
        shrunk = fitted.options.shrink
        if added := [sparse for sparse in compress(data.populations, is_sparse.tolist()) if sparse not in shrunk]:
            return self._fit_member(data, replace(options, shrink=[*shrunk, *added]))
        if not (descent.converged or descent.validation):
            warn(
                f"{name} did not converge in {counted(descent.epochs, 'epoch')}; "
                "try more trainer.max_epochs, a larger trainer.tolerance or better starting values"
            )
        summarise(fitted, {"converged": descent.converged, "iterations": descent.epochs} | descent.validation)
        return fitted

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        from mortorch.training.factor.gradient.module import FactorModule  # imports Lightning

        if (options.ensemble.size or 1) > 1:
            warn("ensemble.size has no effect, since a module is one member; mortorch.fit trains an ensemble")
        return FactorModule(ParametricLearner(self, data, options))
