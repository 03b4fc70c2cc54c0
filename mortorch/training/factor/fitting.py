"""Fits a factor model through Lightning, by Newton's method or through autograd."""

from dataclasses import replace
from itertools import compress

import lightning
import torch
from torch import Tensor, nn

from mortorch.data import MortalityData, cell_weights
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, check_choice, listing, warn
from mortorch.models import FuzzyCAE
from mortorch.models.factor.constraints import sums_to_nearly_zero
from mortorch.models.factor.membership import farthest_apart
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Structure, Values
from mortorch.training import engine
from mortorch.training.factor.estimation import estimate, individual_fits, problem_of, structure_of
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton import LEAST_DAMPING, Solution, newton_step
from mortorch.training.factor.sparse import runs_away, with_some_deaths
from mortorch.training.factor.statistics import count_parameters, goodness_of_fit
from mortorch.training.losses import Loss, NegativeBinomial, SquaredError
from mortorch.training.options import Options

_STEPS_PER_EPOCH = 50
_AUTOGRAD_EPOCHS = 100
_AUTOGRAD_TOLERANCE = 1e-2


class _Fit(lightning.LightningModule):
    """Newton's method runs in one step. A loss with parameters of its own takes turns with it."""

    solution: Solution

    def __init__(self, model: FactorModel, data: MortalityData, options: Options) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.data, self.options = model, data, options

    def setup(self, stage: str) -> None:
        data = self.data.to(self.trainer.strategy.root_device)
        observed = self.options.observations(data).map(lambda values: values[None])
        self.problem = problem_of(structure_of(self.model, data, self.options), observed, self.options)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        return None

    def training_step(self, *_: object) -> None:
        self.solution = estimate(self.model, self.problem, self.options)
        for _turn in range(20):
            if not self._refine(self.solution.values):
                break
            self.solution = estimate(self.model, self.problem, self.options, self.solution.values)
        self._record(self.solution.values, int(self.solution.iterations.max()))

    def _refine(self, values: Values) -> bool:
        problem = self.problem
        loss = problem.loss.refined(problem.structure.log_rates(values).detach(), problem.observed)
        self.problem = replace(problem, loss=loss)
        return loss is not problem.loss

    def _record(self, values: Values, step: int) -> None:
        if self.logger:
            self.logger.log_metrics({"train/loss": self.problem.objective(values).item()}, step)


class _AutogradFit(_Fit):
    """Adam or L-BFGS on the parameters in units of their standard errors, which evens out their scales."""

    def setup(self, stage: str) -> None:
        super().setup(stage)
        problem, structure = self.problem, self.problem.structure
        self.origin = self.model.start(structure, problem.observed, problem.loss.needs_exposure)
        curvature, self.units = problem.at(self.origin).curvature, {}
        for name in structure.free:
            effect = structure.effects[name]
            cells = curvature * structure.derivative(self.origin, name) ** 2
            information = effect.groups.total(structure.total(cells, effect.axis), -2)
            self.units[name] = torch.where(information > 0, information, information.mean() + 1).rsqrt()
        self.moves = nn.ParameterDict({name: nn.Parameter(torch.zeros_like(self.origin[name])) for name in self.units})
        self.epochs = self.options.trainer.max_epochs or _AUTOGRAD_EPOCHS

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rate = self.options.trainer.learning_rate
        if self.options.trainer.optimizer == "adam":
            return torch.optim.Adam(self.moves.parameters(), lr=rate or 0.5)
        return torch.optim.LBFGS(self.moves.parameters(), rate or 1, _STEPS_PER_EPOCH, line_search_fn="strong_wolfe")

    def values(self) -> Values:
        return {name: self.origin[name] + self.units[name] * move for name, move in self.moves.items()}

    def training_step(self, *_: object) -> None:
        optimizer = self.trainer.optimizers[0]

        def closure() -> Tensor:
            optimizer.zero_grad()
            objective = self.problem.objective(self.values()).sum()
            objective.backward()
            return objective.detach()

        adam = isinstance(optimizer, torch.optim.Adam)
        for _step in range(_STEPS_PER_EPOCH if adam else 1):
            optimizer.step(closure)  # type: ignore[arg-type]
        if adam:
            optimizer.param_groups[0]["lr"] *= 1e-3 ** (1 / self.epochs)
        with torch.no_grad():
            values = self.values()
            changed = self._refine(values)
            point = self.problem.at(values)
            promise = newton_step(self.problem, values, point, point.objective * 0 + LEAST_DAMPING, False)[1]
            self._record(values, self.current_epoch)
        converged = (promise < (self.options.trainer.tolerance or _AUTOGRAD_TOLERANCE)) & (not changed)
        converged = converged[:, None].expand(1, len(self.data.populations))
        self.solution = Solution(
            values, converged, torch.full_like(converged, self.current_epoch + 1, dtype=torch.long)
        )
        self.trainer.should_stop = bool(converged.all())


def fit_factor_model(model: FactorModel, data: MortalityData, options: Options) -> FittedFactorModel:
    options = settled(model, data, options)
    if isinstance(model, FuzzyCAE):
        model = _with_prototypes(model, data, options)
    trainer = options.trainer
    check_choice("a factor model's trainer.optimizer", trainer.optimizer, (None, "newton", "adam", "lbfgs"))
    structure, observed = structure_of(model, data, options), options.observations(data)
    _check_coverage(data, structure)
    label, by_autograd = type(model).__name__, trainer.optimizer in ("adam", "lbfgs") and model.method == "likelihood"
    while True:
        solution, loss = _solved((_AutogradFit if by_autograd else _Fit)(model, data, options), label)
        values = {name: own[0].to(data.deaths) for name, own in solution.values.items()}
        sparse = runs_away(structure.log_rates(values), observed) & loss.needs_exposure
        if not (added := [name for name in compress(data.populations, sparse.tolist()) if name not in options.shrink]):
            break
        options = replace(options, shrink=[*options.shrink, *added])
    if not all(own.isfinite().all() for own in values.values()):
        raise MortorchError(f"the fit of {label} broke down; try trainer.optimizer=newton or fewer ages")
    values = model.constrain(structure, values, options.constraints)
    failed = [name for name, done in zip(data.populations, solution.converged[0].tolist(), strict=True) if not done]
    summary = goodness_of_fit(
        data, observed, structure.log_rates(values), loss, count_parameters(structure) + loss.n_parameters
    )
    summary |= {"converged": not failed, "iterations": int(solution.iterations.max())}
    if failed:
        summary["not_converged"] = failed
        remedy = "model.match_deaths=false" if model.match_deaths else "more trainer.max_iterations"
        remedy = "trainer.optimizer=newton, more trainer.max_epochs" if by_autograd else remedy
        warn(f"{label} did not converge for {listing(failed)}; try {remedy}, fewer ages or a simpler model")
    summary |= _report_substitutes(data, structure, observed, loss.needs_exposure)
    if options.shrink:
        summary["shrunk"] = list(options.shrink)
        warn(
            f"{listing(options.shrink)} have too few deaths at some ages for plain maximum likelihood, so cells with "
            "few deaths get half a death at a plain trend's rate; grouping or narrowing the ages avoids that"
        )
    first = values.get("age_effect", values.get("age_effect_1"))
    if first is not None and options.constraints.age == "sum" and sums_to_nearly_zero(first).any():
        warn("an age effect sums to nearly zero, so it is scaled to norm 1; the rates are not affected")
    if isinstance(loss, NegativeBinomial):
        summary["dispersion"] = loss.dispersion
    fitted = FittedFactorModel(data.grid, replace(options, loss=loss).detached(), summary, model, data, values)
    if replicates := fitted.replicates(options.intervals, options.seed):
        summary |= {"bootstrap_replicates": options.intervals.replicates, "bootstrap_failed": replicates.failed}
    return fitted


def _solved(module: _Fit, label: str) -> tuple[Solution, Loss]:
    trainer = module.options.trainer
    epochs = (trainer.max_epochs or _AUTOGRAD_EPOCHS) if isinstance(module, _AutogradFit) else 1
    on_apple = trainer.accelerator in ("auto", "mps") and not torch.cuda.is_available()  # its GPUs have no float64
    engine.run(module, 1, trainer, label=label, epochs=epochs, accelerator="cpu" if on_apple else trainer.accelerator)
    return module.solution, module.problem.loss


def settled(model: FactorModel, data: MortalityData, options: Options) -> Options:
    """The options with the model's default loss, and without weight in the years that the dynamics ignore."""
    if options.dynamics and options.dynamics.ignored_years:
        weights = cell_weights(data, list(options.dynamics.ignored_years))
        options = replace(options, weights=weights if options.weights is None else weights * options.weights)
    if model.match_deaths:
        data.require_exposure("model.match_deaths")
    if any(getattr(term, "pooling", None) == "exposure" for term in model.terms):
        data.require_exposure("pooling by exposure")
    closed_form = model.method != "likelihood"
    options = options.with_loss("mse" if closed_form else "poisson", model.link, data)
    if closed_form and not isinstance(options.loss, SquaredError):
        raise MortorchError(f"a fit by {model.method} is least squares; for another loss use model.method=likelihood")
    return options


def _with_prototypes(model: FuzzyCAE, data: MortalityData, options: Options) -> FuzzyCAE:
    """The thesis takes as prototypes the populations whose Lee-Carter age effects differ most."""
    given = model.arguments()
    if given["identification"] == "nnvm" and given["k"] > 2:
        warn("for k > 2 the NNVM memberships are found numerically, and their uniqueness is unproven")
    if given["identification"] != "imi" or given["prototypes"] or given["k"] > len(data.populations):
        return model
    rows = farthest_apart(individual_fits(data, options)["age_effect"], given["k"])
    return model.with_arguments(prototypes=[data.populations[row] for row in rows.tolist()])


def _check_coverage(data: MortalityData, structure: Structure) -> None:
    """Without data for an age, an age effect has no value, and no forecast can be made."""
    for name in structure.free:
        effect = structure.effects[name]
        if effect.axis == "age":
            for group, age in (~structure.observed(name)).nonzero().tolist():
                raise MortorchError(
                    f"{effect.groups.labels[group]} has no exposure at age {data.ages[age]} in "
                    f"{data.years[0]}-{data.years[-1]}; narrow the ages (data.ages) or group them"
                )


def _report_substitutes(
    data: MortalityData, structure: Structure, observed: Observations, counts: bool
) -> dict[str, int]:
    cells = with_some_deaths(structure, observed)[1] if counts else (observed.weight > 0) & (observed.deaths == 0)
    if not cells.any():
        return {}
    rule = (
        "belong to an age, year or cohort with next to no deaths, which gets half a death more"
        if counts
        else "have no deaths and count half a death each; a Poisson fit needs no substitute"
    )
    warn(f"{int(cells.sum())} cells (first: {data.place(cells)}) {rule}")
    return {"substituted_cells": int(cells.sum())}
