"""A failed check, and how many of them are summed up."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mortorch.errors import listing

FINDINGS = {
    "inhuman_rates": "the old die far less often than humans do",
    "age_range": "the model is not meant for these ages",
    "long_history": "the history is too long for one trend",
    "jump_off_gap": "the forecast starts far from the last observed rates",
    "falling_life_expectancy": "life expectancy falls",
    "runaway_rates": "rates run away",
    "sex_crossover": "male rates fall below female ones",
    "absurd_bounds": "the interval of life expectancy is absurd",
}
"""What the failure of each check means. Causes come before their symptoms."""

_NAMED_POPULATIONS = 3


@dataclass(frozen=True)
class FailedCheck:
    """A plausibility check that the forecast of one population fails.

    Args:
        check: The check's name.
        population: The population's name.
        figure: A measure of the fault, larger the worse it is.
        detail: The fault in words, with its place.
        remedy: The setting that mends it.
    """

    check: str
    population: str
    figure: float
    detail: str
    remedy: str


def by_check(failures: Iterable[FailedCheck]) -> dict[str, list[FailedCheck]]:
    """The failures of each check that has any, worst first.

    Args:
        failures: Those of any checks and populations.
    """
    groups: dict[str, list[FailedCheck]] = {name: [] for name in FINDINGS}
    for failure in sorted(failures, key=lambda failed: -failed.figure):
        groups.setdefault(failure.check, []).append(failure)
    return {name: group for name, group in groups.items() if group}


def summaries(failures: Iterable[FailedCheck]) -> list[str]:
    """One message for each check, with the detail and the remedy of its worst population.

    Args:
        failures: Those of any checks and populations.
    """
    messages = []
    for name, group in by_check(failures).items():
        worst, names = group[0], listing((failure.population for failure in group), _NAMED_POPULATIONS)
        example = f"{worst.population}: {worst.detail}" if len(group) > 1 else worst.detail
        messages.append(f"check {name} failed for {names}: {FINDINGS[name]} ({example}); {worst.remedy}")
    return messages


def stored_failures(metrics: Mapping[str, Any]) -> list[FailedCheck] | None:
    """Those of a metrics.json; None for a run that was written without checks."""
    return [FailedCheck(**record) for record in metrics["checks"]] if "checks" in metrics else None


def verdicts(failures: Mapping[str, Sequence[FailedCheck] | None]) -> dict[str, str]:
    """A leaderboard's column: each entry's failed checks, with their numbers of populations. Empty if all pass."""
    if all(failed is not None and not failed for failed in failures.values()):
        return {}
    return {label: "not checked" if failed is None else _counted(failed) for label, failed in failures.items()}


def _counted(failures: Iterable[FailedCheck]) -> str:
    return ", ".join(f"{name} ({len(group)})" for name, group in by_check(failures).items()) or "none"
