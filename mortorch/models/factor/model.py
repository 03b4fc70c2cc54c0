"""A factor model: a data-free list of terms that `bind` turns into parameters."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple, Self

from torch import Tensor, nn

from mortorch._utils.arguments import (
    AtLeast,
    Wanted,
    checked,
)
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import AR1, Dynamics, RandomWalk
from mortorch.errors import MortorchError
from mortorch.models.declaration import (
    BOOTSTRAP,
    FORECASTING,
    GRADIENT_METHOD,
    LOGGING,
    ONE_DEVICE,
    WITH_COUNTING_LOSS,
    Condition,
    DataNeeds,
    Declaration,
    Model,
    Settings,
    losses_with_default,
    only_if,
    projected_indices,
    schedule_interval,
    uses,
)
from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.constraints import Constraints, centre_period_indices, detrend_cohort_effects
from mortorch.models.factor.structure import Structure, Values, predictor_of
from mortorch.models.factor.terms import DYNAMICS_OF_ROLE, Cohort, Level, Start, Term

Link = Literal["log", "logit"]
Method = Literal["likelihood", "svd", "cpca"]

_BY_GRADIENTS = Condition(
    lambda given: given["trainer.optimizer"] not in (None, "newton"),
    "it is fitted by Newton's method; set trainer.optimizer=adam",
)
_BY_NEWTON = Condition(
    lambda given: not _BY_GRADIENTS.holds(given) or given["intervals.bootstrap"],
    "only Newton's method counts iterations; set trainer.max_epochs",
)
_VALIDATES_ON_DATA = Condition(
    lambda given: isinstance(given["validation"], MortalityData) or _BY_GRADIENTS.holds(given), _BY_GRADIENTS.otherwise
)


class Fallback(NamedTuple):
    """A steadier model, and in words what makes it so."""

    model: "FactorModel"
    description: str


@checked("model")
class FactorModel(Model, nn.Module):
    """Log rates [population, age, year] as a sum of terms, in the manner of StMoMo (Villegas et al. 2018).

    Args:
        terms: The summands, such as `[Level(), AgePeriod(), Cohort()]`.
        link: What the terms sum to: "log" for log m, or "logit" for logit q with q = 1 - exp(-m).
        method: "likelihood" minimises the loss over all parameters. "svd" and "cpca" (common principal components)
            fit one term after the other to the log rates, in closed form.
        match_deaths: Whether to refit the period indices to each year's total deaths, as Lee and Carter do.
    """

    def __init__(
        self,
        terms: Annotated[
            Sequence[Term], AtLeast(1), Wanted("a list of at least one term, such as [Level(), Period()]")
        ],
        link: Link = "log",
        method: Method = "likelihood",
        match_deaths: bool = False,
    ) -> None:
        super().__init__()
        self.terms, self.link, self.method, self.match_deaths = _tagged(terms), link, method, match_deaths
        self.effects = nn.ParameterDict()

    def declaration(self) -> Declaration:
        settings = FORECASTING | BOOTSTRAP | ONE_DEVICE | LOGGING | uses("jump_off weights")
        settings |= self._settings_of_terms()
        if self.method == "likelihood":
            settings |= only_if(_BY_GRADIENTS, GRADIENT_METHOD | schedule_interval(by_default=False))
            settings |= uses("loss trainer.optimizer trainer.tolerance")
            settings |= uses("trainer.max_iterations", _BY_NEWTON) | uses("validation", _VALIDATES_ON_DATA)
            settings |= uses("shrink", WITH_COUNTING_LOSS)
            losses, solver = losses_with_default("poisson"), "Newton's method"
        else:
            settings |= self._settings_of_closed_form()
            losses, solver = ("mse", "wmse"), f"closed form ({self.method})"
        needs = DataNeeds(
            exposure=self.match_deaths or any(term.needs_exposure for term in self.terms),
            single_years=any(term.family == "cohort" for term in self.terms),
        )
        return Declaration(
            settings, data=needs, losses=losses, solver=solver, intervals="dynamics, bootstrap", family="factor"
        )

    def _settings_of_terms(self) -> Settings:
        names = {name for term in self.terms for name in term.settings()}
        roles = [role for role, setting in DYNAMICS_OF_ROLE.items() if setting in names]
        cohorts = [term for term in self.terms if isinstance(term, Cohort)]
        if cohorts and all(term.stationary for term in cohorts):
            roles.remove("cohort")
        defaults = self.default_dynamics()
        return uses(" ".join(names)) | projected_indices(*((DYNAMICS_OF_ROLE[role], defaults[role]) for role in roles))

    def _settings_of_closed_form(self) -> Settings:
        def condition(holds: Callable[[Mapping[str, Any]], object], remedy: str = "") -> Condition:
            has_choice = "method" in self.arguments()
            advice = f"set model.method=likelihood{remedy}" if has_choice else "train it through mortorch.to_module"
            return Condition(holds, f"it is fitted by {self.method}; {advice}")

        def is_finished_by_newton(given: Mapping[str, Any]) -> bool:
            """So it is for a table with gaps or weights, or under a penalty, unless the terms are fitted in stages."""
            is_weighted = given["weights"] is not None or given["loss"] is not None or not given["data"].mask.all()
            is_smoothed = any(isinstance(term, AgePeriod) and term.smoothing for term in self.terms)
            return minimises_loss(self) and (is_weighted or is_smoothed)

        with_adam = " and trainer.optimizer=adam"
        return (
            only_if(condition(lambda _: False, with_adam), GRADIENT_METHOD)
            | uses("loss", condition(lambda given: given["loss"].is_least_squares))
            | uses("validation", condition(lambda given: isinstance(given["validation"], MortalityData), with_adam))
            | uses("trainer.max_iterations trainer.tolerance", condition(is_finished_by_newton))
        )

    def default_dynamics(self) -> dict[str, Dynamics]:
        """How each role of an index is projected unless the user says otherwise."""
        return {"trend": RandomWalk(), "deviation": AR1(), "cohort": AR1(differenced=True), "stationary_cohort": AR1()}

    def settled_on(self, populations: Sequence[str], individual_fits: Callable[[], Values]) -> Self:
        """The model with the choices made that it leaves to the data.

        Args:
            populations: The names of the populations.
            individual_fits: Gives each population's Lee-Carter parameters, for a model that needs them.
        """
        return self

    def fallback_for(self, populations: Sequence[str]) -> Fallback | None:
        """What to fit instead, or None if there is nothing left to try.

        Args:
            populations: Those whose fit did not converge.
        """
        return None

    def for_projection(self, structure: Structure, values: Values) -> tuple[Structure, Values]:
        """The same fitted rates, in the terms whose indices the dynamics are to continue.

        Args:
            structure: The model laid on the data's grid.
            values: The effects by name, each [..., group, position].
        """
        return structure, values

    def with_switches(self, switches: Sequence[Mapping[str, Any]]) -> Self:
        """The model with populations that change their group during the forecast.

        Args:
            switches: As `LocallyCoherent` takes them.
        """
        raise MortorchError("only the locally coherent model has groups to switch")

    def lay_on(self, data: MortalityData) -> Structure:
        """The effects and products of all terms on the grid of some data.

        Args:
            data: The data to be fitted.
        """
        effects = {name: effect for term in self.terms for name, effect in term.effects(data.grid, data.mask).items()}
        products = tuple(product for term in self.terms for product in term.products())
        return Structure(data.grid, data.mask, effects, products, self.link)

    def bind(self, structure: Structure, values: Values) -> Self:
        """A copy of the model with parameters [group, position] on this structure.

        Args:
            structure: The model laid on the data's grid.
            values: The starting value of each free effect, by name.
        """
        bound = self.with_arguments()
        bound.structure = structure
        bound.effects.update({name: nn.Parameter(values[name].detach().clone()) for name in structure.free})
        return bound

    structure: Structure

    def forward(self) -> Tensor:
        """Log rates [population, age, year]."""
        if not self.effects:
            raise unbound(self)
        return self.structure.log_rates(dict(self.effects.items())).expand(self.structure.grid.shape)

    def start(self, structure: Structure, observed: Observations, by_deaths: bool) -> Values:
        """Starting values [batch, group, position], from the terms in turn.

        Args:
            structure: The model laid on the data's grid.
            observed: The observations, [batch, population, age, year].
            by_deaths: Whether to weight cells by their precision, which starts a likelihood near its maximum.
        """
        residual = predictor_of(observed.log_rate, self.link)
        weight = observed.weight * (observed.deaths + 0.5) if by_deaths else observed.weight
        values: Values = {}
        for term in self.terms:
            values |= term.start(Start(structure, observed, residual, weight.expand_as(residual), self.method))
            residual = residual - structure.predictor(values, term.products())
        return values

    def constrain(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        """The one parameter set with the same rates that meets the constraints.

        Args:
            structure: The model laid on the data's grid.
            values: The effects by name, each [..., group, position].
            constraints: The constraints to meet.
        """
        values = centre_period_indices(structure, detrend_cohort_effects(structure, values), "sum")
        for term in self.terms:
            values = term.normalise(structure, values, constraints)
        return values if constraints.period == "sum" else centre_period_indices(structure, values, constraints.period)


def minimises_loss(model: FactorModel) -> bool:
    """Whether the fit is the minimum of the loss over all parameters, and not one taken in stages."""
    if model.method != "svd" or len(model.terms) != 2:
        return model.method == "likelihood"
    level, product = model.terms
    plain = isinstance(level, Level) and level.sharing == "individual"
    return plain and isinstance(product, AgePeriod) and product.pooling == "equal"


def unbound(model: nn.Module) -> MortorchError:
    """The error for calling a model that has not met any data."""
    return MortorchError(
        f"this {type(model).__name__} has no parameters yet, since their shapes depend on the data; "
        "call mortorch.to_module(model, data) for a module to train, or mortorch.fit(model, data).module"
    )


def _tagged(terms: Sequence[Term]) -> list[Term]:
    """Numbers the components of each family that has several: period_index_1, period_index_2."""
    totals, used = Counter[str](), Counter[str]()
    for term in terms:
        totals[term.family] += term.components
    tagged = []
    for term in terms:
        numbers = range(used[term.family] + 1, used[term.family] + 1 + term.components)
        used[term.family] += term.components
        tagged.append(replace(term, tags=tuple(f"_{i}" if totals[term.family] > 1 else "" for i in numbers)))
    return tagged
