"""Which observed cells drive a network's forecast or value, by integrated gradients."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import AtLeast, Share, checked
from mortorch.actuarial.quantity import Quantity, periods_lacking
from mortorch.actuarial.sensitivity import total_of
from mortorch.actuarial.valuation import default_year, years_needed
from mortorch.data import MortalityData
from mortorch.data.grid import Range, check_range
from mortorch.errors import MortorchError, MortorchWarning, by_number, counted, listing, warn
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted
from mortorch.training.options import Horizon

_DEFAULT_HORIZON = 10
_FIRST_STEPS = 9  # four stretches of the path, each with its ends and its middle
_CANCELLING = 10  # the stretches' gaps may add up to so many tolerances without their signs
_ROUNDING = 1e-6  # of the target, since networks compute in single precision
_LARGE_GAP = 0.01  # of the change
_BASELINES = {
    "flat": "a history in which every population and age keeps its mean log rate of the years that are read",
    "last": "a history in which every population and age has always had its last rate",
    "average": "a history in which every population has the mean log rates of all populations of its sex",
}


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """How much each observed cell adds to a target, against a baseline.

    In the tables, `attribution` is in the unit of the target. `absolute` sums the cells' attributions without their
    signs, so it also shows a population or a year whose cells cancel.

    Args:
        target: What is explained, in words.
        baseline: The history against which it is explained, in words.
        at_data: The target, for a forecast from the data.
        at_baseline: The target, for a forecast from the baseline.
        by_cell: The population, age, year, `rate`, `baseline_rate` and `attribution` of each cell that is read.
        steps: The number of points between baseline and data at which the gradient was taken.
    """

    target: str
    baseline: str
    at_data: float
    at_baseline: float
    by_cell: pd.DataFrame
    steps: int

    def __repr__(self) -> str:
        return (
            f"Explanation({self.target}: {self.at_data:.5g} at the data, {self.at_baseline:.5g} at the baseline, "
            f"gap {self.gap:.1g})"
        )

    @property
    def change(self) -> float:
        """The target at the data less that at the baseline, which the attributions divide among the cells."""
        return self.at_data - self.at_baseline

    @property
    def gap(self) -> float:
        """The change less the sum of the attributions, which is the error of the integration."""
        return self.change - float(self.by_cell["attribution"].sum())

    @property
    def by_age(self) -> pd.DataFrame:
        """The sums over populations and years."""
        return self._summed("age")

    @property
    def by_year(self) -> pd.DataFrame:
        """The sums over populations and ages."""
        return self._summed("year")

    @property
    def by_population(self) -> pd.DataFrame:
        """The sums over ages and years."""
        return self._summed("population")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The four tables, and a `summary` of one row with the target at the data and at the baseline."""
        figures = ("target", "baseline", "at_data", "at_baseline", "change", "gap", "steps")
        summary = pd.DataFrame([{name: getattr(self, name) for name in figures}])
        sums = {f"by_{axis}": self._summed(axis) for axis in ("age", "year", "population")}
        return {"summary": summary, "by_cell": self.by_cell} | sums

    def _summed(self, axis: str) -> pd.DataFrame:
        cells = self.by_cell.assign(absolute=self.by_cell["attribution"].abs())
        return cells.groupby(axis, sort=axis != "population", as_index=False)[["attribution", "absolute"]].sum()


@checked()
@torch.inference_mode(False)
def explain(
    fitted: Fitted,
    data: MortalityData | None = None,
    target: Quantity | Callable[[Forecast], Tensor] | None = None,
    *,
    horizon: Horizon | None = None,
    populations: str | Sequence[str] | None = None,
    ages: Range | None = None,
    years: Range | None = None,
    baseline: Literal["flat", "last", "average"] | MortalityData = "flat",
    tolerance: Share = 0.001,
    max_steps: Annotated[int, AtLeast(_FIRST_STEPS)] = 129,
) -> Explanation:
    """Attributes a network's forecast, or a value on it, to the observed cells that it reads.

    With the observed log rates x, those of the baseline b, and the target f, the integrated gradients are

        attribution[i] = (x[i] - b[i]) * the mean over a from 0 to 1 of df/dx[i] at b + a (x - b).

    They sum to f(x) - f(b). The weights and the exposures are held fixed, so this shows what the network reads,
    and not what it has learned from. Cells without deaths have no log rate, and stay as they are.

    Args:
        fitted: A network that reads observed years, `auto`, or a calibration or average of such.
        data: What the forecast continues; by default the end of the training data.
        target: A quantity or any function of the forecast, whose values are summed. By default it is the mean log
            rate in the forecast's last year.
        horizon: The periods of the forecast; by default 10, or as many as `years` or the quantity need.
        populations: The populations whose forecast the target sees; by default all. Any population can drive it.
        ages: The first and the last age that the target sees.
        years: The first and the last forecast year that the target sees.
        baseline: With "flat", every population and age keeps its mean log rate of the years that are read. With
            "last", it keeps its last rate. With "average", every population has the mean log rates of all of its
            sex. Other data gives its rates.
        tolerance: The share of the change that the attributions may miss. Steps are added until that holds.
        max_steps: The most gradients that are taken. A gap of over 1% and over `tolerance` then gives a warning.
    """
    if reason := why_unexplained(fitted):
        raise MortorchError(f"this forecast cannot be attributed to observed cells: {reason}")
    holdings = fitted.holdings()
    if (observed := data or holdings.history) is None:
        raise MortorchError("this model holds no data of its own; give it the data to forecast (data=...)")
    observed, periods = observed.trimmed(), holdings.periods_read or 0
    with torch.no_grad():
        first = fitted.central_forecast(1, observed).select(populations, ages=ages)
    horizon = horizon or _horizon_for(target, years, first)

    def target_of(history: MortalityData) -> tuple[Tensor, Forecast]:
        forecast = fitted.central_forecast(horizon, history).select(populations, ages=ages, years=years)
        if target is not None:
            return total_of(target, forecast, fitted, history), forecast
        forecast = forecast if years else forecast.select(years=(forecast.years[-1], forecast.years[-1]))
        return forecast.rate.log().mean(), forecast

    read = observed.mask.clone()
    read[..., : max(0, int(observed.last_observed.min()) + 1 - periods)] = False
    moved = read & (observed.deaths > 0)
    if empty := int((read & ~moved).sum()):
        warn(f"the baseline keeps {counted(empty, 'cell')} without deaths, so nothing is attributed there")
    distance = (observed.log_rates - _log_rates_of(baseline, observed, periods, moved)).where(moved, 0).detach()
    if distance.abs().max() < _ROUNDING:
        raise MortorchError("the baseline has the rates of the data, so there is no change to attribute; take another")

    def point_at(position: float) -> _Point:
        shift = ((position - 1) * distance).requires_grad_()
        result = target_of(replace(observed, deaths=observed.deaths.detach() * shift.exp()))[0]
        if not result.requires_grad:
            raise MortorchError("the target has no gradient in the forecast; compute it in torch, without detaching")
        (gradient,) = torch.autograd.grad(result, shift, materialize_grads=True)
        if not (result.isfinite() and gradient[read].isfinite().all()):
            raise MortorchError(f"the target or its gradient is not finite {position:.0%} of the way from the baseline")
        return _Point(position, result.item(), (gradient * distance)[read])

    with torch.no_grad():
        seen = target_of(observed)[1]
    # Only the forecast from the data itself may warn, as of inputs outside the range of the training data.
    with torch.enable_grad(), warnings.catch_warnings(action="ignore", category=MortorchWarning):
        stretches = _integrate(point_at, tolerance, max_steps)
    rates = observed.rates.detach()
    cells = observed.grid.to_frame(read, rate=rates, baseline_rate=rates / distance.exp())
    cells["attribution"] = torch.stack([stretch.attributions for stretch in stretches]).sum(0).cpu().numpy()
    explanation = Explanation(
        _in_words(target, seen),
        _BASELINES[baseline] if isinstance(baseline, str) else f"the rates of {baseline}",
        stretches[-1].end.target,
        stretches[0].start.target,
        cells,
        2 * len(stretches) + 1,
    )
    if abs(explanation.gap) > _allowed_gap(stretches, max(tolerance, _LARGE_GAP)):
        warn(
            f"the attributions miss {explanation.gap:.3g} of the change of {explanation.change:.3g} after "
            f"{explanation.steps} steps; raise max_steps, unless the forecast jumps between baseline and data"
        )
    return explanation


def why_unexplained(fitted: Fitted) -> str | None:
    """Why `explain` cannot take this predictor; None if it can."""
    periods = fitted.holdings().periods_read
    if periods is None:
        return (
            "the model is not made of networks alone; for a factor model, valuation.sensitivity=true "
            "(actuarial.sensitivity) gives the gradient in the deaths"
        )
    if periods == 0:
        return (
            "this network reads no observed rate, and knows the past only through its weights; "
            "evaluation.surrogate shows what it has learned of ages, years and populations"
        )
    return None


def _horizon_for(target: object, years: Range | None, first: Forecast) -> int:
    """`first` is the forecast of one period."""
    if years is not None:
        return 1 + periods_lacking(first.grid, check_range("years", years)[1])
    if isinstance(target, Quantity):
        return 1 + periods_lacking(first.grid, years_needed(target, first)[1])
    return _DEFAULT_HORIZON


def _log_rates_of(baseline: str | MortalityData, data: MortalityData, periods: int, needed: Tensor) -> Tensor:
    """The baseline on the grid of the data."""
    if isinstance(baseline, MortalityData):
        return _given_log_rates(baseline, data, needed)
    if baseline in ("flat", "last"):
        window = data.mask & (data.periods_before_end < (periods if baseline == "flat" else 1))
        count = window.sum(-1, keepdim=True)
        mean = (data.log_rates * window).sum(-1, keepdim=True) / count.clamp(min=1)
        return mean.where(count > 0, data.log_rates)
    same_sex = data.deaths.new_tensor([[sex == other for other in data.grid.sexes] for sex in data.grid.sexes])
    return torch.tensordot(same_sex, data.log_rates, 1) / torch.tensordot(same_sex, data.mask.double(), 1).clamp(min=1)


def _given_log_rates(baseline: MortalityData, data: MortalityData, needed: Tensor) -> Tensor:
    start = int(needed.any(0).any(0).int().argmax())
    wanted = data.select(years=(data.years[start], data.years[-1]))
    ages, years = (wanted.ages[0], wanted.ages[-1]), (wanted.years[0], wanted.years[-1])
    lacking = MortorchError(f"the baseline must have all cells of {wanted} under the same names, but is {baseline}")
    try:
        part = baseline.select(wanted.populations, ages=ages, years=years).to(needed.device)
    except MortorchError as error:
        raise lacking from error
    if (part.ages, part.years) != (wanted.ages, wanted.years):
        raise lacking
    if (missing := needed[..., start:] & ~part.mask).any():
        raise MortorchError(f"the baseline has no rate for {part.place(missing)}")
    return torch.nn.functional.pad(part.log_rates, (start, 0))


def _in_words(target: object, seen: Forecast) -> str:
    names = listing(seen.populations, 2)
    if isinstance(target, Quantity):
        return f"{target.describe(default_year(seen))}, for {names}"
    if target is not None:
        return f"the function {getattr(target, '__name__', type(target).__name__)} of the forecast for {names}"
    ages, years = (
        " to ".join(dict.fromkeys([labels[0], labels[-1]])) for labels in (seen.grid.age_labels, seen.grid.year_labels)
    )
    return f"the mean log rate of {names} at {by_number(len(seen.ages), 'age', 'ages')} {ages} in {years}"


class _Point(NamedTuple):
    """On the path from the baseline (0) to the data (1). `slopes` holds each cell's part of the target's slope."""

    position: float
    target: float
    slopes: Tensor


class _Stretch(NamedTuple):
    """A part of the path, integrated by Simpson's rule. The target's change along it is known, and so is its `gap`."""

    start: _Point
    middle: _Point
    end: _Point
    attributions: Tensor
    gap: float


def _integrate(point_at: Callable[[float], _Point], tolerance: float, max_steps: int) -> list[_Stretch]:
    """Halves the stretch with the largest gap until the gaps are small. Every gradient that was taken stays in use."""

    def between(start: _Point, end: _Point) -> _Stretch:
        middle = point_at((start.position + end.position) / 2)
        attributions = (start.slopes + 4 * middle.slopes + end.slopes) * (end.position - start.position) / 6
        return _Stretch(start, middle, end, attributions, end.target - start.target - float(attributions.sum()))

    def halves(stretch: _Stretch) -> list[_Stretch]:
        return [between(stretch.start, stretch.middle), between(stretch.middle, stretch.end)]

    stretches = [quarter for half in halves(between(point_at(0.0), point_at(1.0))) for quarter in halves(half)]
    for _ in range((max_steps - _FIRST_STEPS) // 2):
        gaps, allowed = [stretch.gap for stretch in stretches], _allowed_gap(stretches, tolerance)
        if abs(sum(gaps)) <= allowed and sum(map(abs, gaps)) <= _CANCELLING * allowed:
            break
        worst = gaps.index(max(gaps, key=abs))
        stretches[worst : worst + 1] = halves(stretches[worst])
    return stretches


def _allowed_gap(stretches: list[_Stretch], tolerance: float) -> float:
    at_baseline, at_data = stretches[0].start.target, stretches[-1].end.target
    return max(tolerance * abs(at_data - at_baseline), _ROUNDING * abs(at_data))
