"""The analysis of change: one thing is changed at a time, and the value is taken again."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Wanted, checked
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.sensitivity import gradient_in_deaths
from mortorch.actuarial.update.methods import Fit, Method, Pinned, rates_on
from mortorch.actuarial.update.result import END, START, STEPS, Update
from mortorch.actuarial.update.vintages import Vintages, held_data, same_cells
from mortorch.actuarial.valuation import Basis, value
from mortorch.data import Grid, MortalityData
from mortorch.data.added_years import on_years
from mortorch.errors import MortorchError, MortorchWarning, during, warn
from mortorch.forecast.checks import unchecked
from mortorch.models.declaration import Model
from mortorch.training.fit import fit_with
from mortorch.training.fitted import Fitted
from mortorch.training.options import Horizon, Options

ModelOrFunction = Annotated[
    Model | Fitted | str | Callable[[MortalityData], Fitted],
    Wanted('a model, a name such as "lc", or a function that fits one to data'),
]
_ROUNDING = 1e-9
_ALWAYS_SHOWN = ("revisions", "experience")


@checked()
def explain_update(
    quantity: Quantity,
    last: Fitted,
    model: ModelOrFunction,
    data: MortalityData,
    *,
    basis: Basis | None = None,
    last_model: ModelOrFunction | None = None,
    last_data: MortalityData | None = None,
    last_basis: Basis | None = None,
    last_quantity: Quantity | None = None,
    horizon: Horizon = 30,
    **options: Any,
) -> Update:
    """Splits the change of a central value since last year into revisions, experience, the model and time.

    Each step changes one thing, and values last year's liability again. The order is: a refit to last year's data,
    revised years, new years that come as forecast, their actual deaths, the new window of years, the new model, the
    new basis, the new terms, and last the later valuation year.

    Args:
        quantity: What is valued, such as an `Annuity`.
        last: Last year's predictor.
        model: This year's model or its name, as for `mortorch.fit`; or a function that takes data and fits it.
        data: This year's training data, with the same populations and ages.
        basis: What is done to every forecast before it is valued, such as `close_old_ages`. The forecast may begin
            with years that have passed.
        last_model: Last year's model, if it was another. Without it, a change of the model is the first step.
        last_data: Last year's training data, if `last` does not hold it all. A network holds only its last years.
        last_basis: Last year's basis, if it was another.
        last_quantity: Last year's quantity, if it had other terms, such as another interest rate.
        horizon: The periods of each forecast. It is extended if the quantity needs more.
        **options: The keywords of `mortorch.fit`, for the models that are not given as functions.
    """
    if options and not any(isinstance(given, Model | Fitted | str) for given in (model, last_model)):
        raise MortorchError(f"{', '.join(options)} cannot reach a model that a function fits; set it in there")

    def fit(model: Any, data: MortalityData) -> Fit:
        is_function = not isinstance(model, Model | Fitted | str)
        fitted = model(data) if is_function else fit_with(model, data, Options(**options))
        if not isinstance(fitted, Fitted):
            raise MortorchError(f"a function for the model must return what mortorch.fit does, not {fitted!r:.60}")
        return _fit_of(fitted, data)

    method = Method(partial(fit, model), partial(rates_on, basis, horizon), quantity)
    last_method = Method(
        method.fit if last_model is None else partial(fit, last_model),
        method.rates if last_basis is None else partial(rates_on, last_basis, horizon),
        last_quantity or quantity,
    )
    held, is_whole = held_data(last) if last_data is None else (last_data, True)
    if held is None:
        raise MortorchError("last year's predictor holds no data; give the data that it forecast from as last_data")
    advice = None if is_whole else "give last year's training data as last_data"
    Vintages.of(held, data)  # data that does not match costs no fit
    return update_of(_fit_of(last, held), held, last_method, method.fit(data), data, method, advice)


def _fit_of(fitted: Fitted, data: MortalityData) -> Fit:
    """Weights may have ended a fit before its data ends. Weights that were not trained again hold other data."""
    held, continues_its_fit = held_data(fitted)
    return Fit(fitted, held if held is not None and continues_its_fit else data)


@torch.no_grad()
def update_of(
    last: Fit,
    last_data: MortalityData,
    last_method: Method,
    new: Fit,
    data: MortalityData,
    method: Method,
    advice: str | None = None,
    published: Sequence[float] | None = None,
) -> Update:
    """The analysis between two fits.

    `advice` says what to give if `last_data` may be less than `last` was fitted to. `published` are the values that
    last year's run has written.
    """
    vintages = Vintages.of(last_data, data)
    if advice:
        vintages = vintages.with_early_years(last.fitted.grid.years[0])
    if last.origin.populations != data.populations:
        last, published = Fit(last.fitted, last.origin.select(data.populations)), None
    with _quietly():
        walk = _Walk(last, vintages.old, last_method, last.first_year)
        walk.begin(published)
        is_reproduced = not walk.refit("refit", vintages.old, always=True)
        walk.refit("revisions", vintages.revised, by_cell=True)
        expected = vintages.extended
        if vintages.new_periods:
            expected = vintages.as_forecast(walk.fit.forecast(vintages.new_periods))
        walk.refit("as forecast", expected)
        walk.refit("experience", vintages.extended, by_cell=True)
        if method.fit is last_method.fit:
            walk.step("window", fit=new)
        else:
            walk.refit("window", data)
            walk.step("model", fit=new)
        walk.step("basis", method=walk.method._replace(rates=method.rates))
        walk.step("terms", method=method)
        walk.step("time", year=new.first_year)
        walk.rows[END] = walk.values
    if advice and not is_reproduced:
        warn(
            "last year's predictor does not hold all of its training data, so revisions of the rest count as "
            f"the step 'refit'; {advice}"
        )
    for message in walk.notes:
        warn(message)
    years = last.first_year, new.first_year
    return Update(walk.table(), years, _actual_and_expected(vintages, expected), *walk.attribution())


@contextmanager
def _quietly() -> Iterator[None]:
    """The fits in between would repeat the warnings of this year's."""
    with unchecked(), warnings.catch_warnings(action="ignore", category=MortorchWarning):
        yield


@dataclass
class _Walk:
    """The present fit, with its data, method and valuation year, and the steps that led there."""

    fit: Fit
    data: MortalityData
    method: Method
    year: int
    values: Tensor = field(init=False)
    grid: Grid = field(init=False)
    rows: dict[str, Tensor] = field(default_factory=dict)
    cells: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def begin(self, published: Sequence[float] | None) -> None:
        with during("last year's value"):
            values = self._values_of(self.fit)
        self.rows[START] = self.values = values if published is None else values.new_tensor(published)
        self._record("revaluation", values)

    def step(self, name: str, **changes: Any) -> bool:
        """Makes the changes, and says whether they moved a value."""
        is_changed = any(getattr(self, key) != new for key, new in changes.items())
        vars(self).update(changes)
        with during(f"the update's step '{name}'"):
            values = self._values_of(self.fit) if is_changed else self.values
        return self._record(name, values)

    def refit(self, name: str, data: MortalityData, always: bool = False, by_cell: bool = False) -> bool:
        if not always and same_cells(data, self.data):
            return self.step(name)
        with during(f"the update's step '{name}'"):
            if by_cell:
                self._attribute(name, data)
            with torch.enable_grad():
                fit = self.method.fit(data.trimmed())
        return self.step(name, fit=fit, data=data)

    def _record(self, name: str, values: Tensor) -> bool:
        if values.shape != self.values.shape:
            raise MortorchError(
                f"the update's step '{name}' turns {len(self.values)} values into {len(values)}; "
                "value the same populations and ages as last year"
            )
        moves = not torch.allclose(values, self.values, rtol=_ROUNDING, atol=0)
        if moves or name in _ALWAYS_SHOWN:
            self.rows[name], self.values = values - self.values, values
        return moves

    def _values_of(self, fit: Fit) -> Tensor:
        quantity = Pinned(self.method.quantity, self.year)
        rates = self.method.rates(fit, quantity)
        self.grid = rates.grid
        return value(quantity, rates)

    def _attribute(self, part: str, changed: MortalityData) -> None:
        """Each cell's gradient, times the deaths that would give its new rate on its former exposure."""

        def total(fitted: Fitted, origin: MortalityData | None) -> Tensor:
            return self._values_of(Fit(fitted, origin or self.fit.origin)).sum()

        if (found := gradient_in_deaths(*self.fit, total)) is None:
            return
        gradient, before = found
        if not gradient.isfinite().all():
            self.notes.append(f"the {part} cannot be traced to cells, since the gradient in the deaths is not finite")
            return
        after = on_years(changed.select(before.populations), before.grid)
        effect = gradient * (after.rates - before.rates) * before.exposure
        self.cells[part] = before.grid.to_frame(after.mask & (effect != 0), effect=effect)

    def table(self) -> pd.DataFrame:
        quantity, grid = self.method.quantity, self.grid
        labels = pd.DataFrame({"population": quantity.labels(grid)})
        if isinstance(ages := quantity.terms(grid, self.year).get("age"), list):
            labels["age"] = ages
        steps = [
            labels.assign(part=STEPS[name].part, step=name, amount=row.tolist()) for name, row in self.rows.items()
        ]
        return pd.concat(steps).sort_index(kind="stable").reset_index(drop=True)

    def attribution(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        sums = [
            (part, float(self.rows[part].sum()), float(cells["effect"].sum())) for part, cells in self.cells.items()
        ]
        linear = pd.DataFrame(sums, columns=["part", "change", "explained"])
        linear["remainder"] = linear["change"] - linear["explained"]
        if not self.cells:
            return pd.DataFrame(columns=["part", "population", "age", "year", "effect"]), linear
        return pd.concat(self.cells, names=["part"]).reset_index(0).reset_index(drop=True), linear


def _actual_and_expected(vintages: Vintages, expected: MortalityData) -> pd.DataFrame:
    actual = vintages.extended
    cells = actual.grid.to_frame(vintages.later & actual.mask, actual=actual.deaths, expected=expected.deaths)
    deaths = cells.groupby(["population", "year"], sort=False)[["actual", "expected"]].sum().reset_index()
    return deaths.assign(ratio=deaths["actual"] / deaths["expected"])
