"""Reads from a predictor what the plausibility checks must know of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from mortorch.data import MortalityData
from mortorch.forecast.checks import Basis
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.terms import Cohort, Period

_enclosing: ContextVar[list[Basis] | None] = ContextVar("enclosing_forecast", default=None)


@contextmanager
def inner_bases() -> Iterator[list[Basis]]:
    """Collects the bases of the forecasts that are made inside, so that a wrapper need not pass them on."""
    found: list[Basis] = []
    token = _enclosing.set(found)
    try:
        yield found
    finally:
        _enclosing.reset(token)


def hand_to_enclosing(basis: Basis) -> None:
    if (found := _enclosing.get()) is not None:
        found.append(basis)


def basis_of(fitted: Any, given: MortalityData | None) -> Basis | None:
    """From the parts that the predictor has, and not from its class. None if there is no data to check against.

    One that keeps its training data as `data` continues its fit. Any other continues the `given`
    data, or else its `recent` years.
    """
    data = getattr(fitted, "data", None)
    if not isinstance(data, MortalityData):
        origin = given or getattr(fitted, "recent", None)
        return None if origin is None else Basis(origin)
    if hasattr(fitted, "rule"):
        return Basis(data, baseline=True)
    model = getattr(fitted, "model", None)
    if not isinstance(model, FactorModel):
        # Models of pairs hold no terms; those without an age profile leave their level at zero.
        level = getattr(getattr(fitted, "fits", None), "level", None)
        return Basis(data, one_trend=True, smooth_in_age=level is not None and not level.any())
    return Basis(
        data,
        one_trend=True,
        smooth_in_age=all(isinstance(term, Period | Cohort) and isinstance(term.loading, str) for term in model.terms),
        has_cohorts=any(isinstance(term, Cohort) for term in model.terms),
        coherent=any(getattr(term, "role", None) == "deviation" for term in model.terms),
        can_anchor=fitted.options.jump_off == "fitted",
        learns_shocks=bool(getattr(fitted.options.dynamics, "shock_parameters", None)),
    )


def joint_basis(parts: Sequence[Basis], wrapper: Any) -> Basis:
    """That of a forecast which is made from others. It has the weaknesses of each of them."""
    # Only a model with one trend says how many years that trend spans.
    longest = max(parts, key=lambda part: (part.one_trend, len(part.data.years)))
    return replace(
        longest,
        smooth_in_age=any(part.smooth_in_age for part in parts),
        has_cohorts=any(part.has_cohorts for part in parts),
        coherent=all(part.coherent for part in parts),
        can_anchor=all(part.can_anchor for part in parts),
        calibrated=hasattr(wrapper, "calibration") or any(part.calibrated for part in parts),
    )
