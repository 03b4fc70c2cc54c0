"""A suite in one call."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, check_choice
from mortorch.evaluation.comparison import OWN_TASK_SETTINGS, Entries, labelled
from mortorch.evaluation.outside import is_outside
from mortorch.evaluation.ready_made import outside_entry
from mortorch.evaluation.runner import run_all
from mortorch.evaluation.suites.board import SuiteBoard, board_of, check_suite_baseline
from mortorch.evaluation.suites.old_ages import OLD_AGES, WHEN_OLD_AGES_APPLY, is_for_old_ages
from mortorch.evaluation.suites.running import Entry, suite_work
from mortorch.evaluation.suites.suite import Suite
from mortorch.training.fit import resolved
from mortorch.training.options import Options


@checked()
def benchmark(
    suite: Suite | str,
    models: Entries,
    data: MortalityData | str | Path,
    *,
    folder: str | Path | None = None,
    metric: str | None = None,
    baseline: str | None = None,
    stored: bool | None = None,
    **options: Any,
) -> SuiteBoard:
    """The leaderboard of a suite, such as "short", for these models and the baseline `trend`.

    Args:
        suite: A `Suite`, or the name of one.
        models: The entries, as for `compare`. One with the option `ages=(60, 89)` is trained and ranked on those.
        data: An HMD folder or a table, or what was read from one.
        folder: Where results are kept, so that a second call does only what is left.
        metric: The score that ranks, by default the suite's.
        baseline: The entry against which skill is measured, by default "trend". It may be a stored one.
        stored: Whether the entries are ranked among the results that ship with the package. By default they are,
            except on the suite "hmd".
        **options: The keywords of every fit.
    """
    suite = Suite.named(suite) if isinstance(suite, str) else suite
    rounds = suite.rounds(data if isinstance(data, MortalityData) else suite.read(data))
    entries = {label: _entry(given, options, suite, rounds[0].train) for label, given in labelled(models).items()}
    check_suite_baseline(baseline, list(entries), suite, stored)
    done = run_all(suite_work(suite, rounds, entries, None if folder is None else Path(folder)))
    board = board_of(list(done.results.values()), metric, baseline=baseline, stored=stored)
    board.failures = done.failures
    return board


def _entry(given: Any, shared: Mapping[str, Any], suite: Suite, example: MortalityData) -> Entry:
    model, entry_options = given if isinstance(given, tuple) else (given, {})
    if is_outside(model):
        return Entry(outside_entry(model, entry_options, Options().intervals.level))
    settings = {**shared, **entry_options}
    task = {name: settings.pop(name) for name in OWN_TASK_SETTINGS if name in settings}
    if (ages := settings.pop("ages", None)) is not None:
        if not is_for_old_ages(ages, suite.ages):
            raise MortorchError(f"an entry takes all ages of a suite, or {OLD_AGES} {WHEN_OLD_AGES_APPLY}; not {ages}")
        task["ages"], example = OLD_AGES, example.select(ages=OLD_AGES)
    for name in settings:
        check_choice("an option", name, (*OWN_TASK_SETTINGS, *Options().arguments()))
    name = model if isinstance(model, str) else ""
    model, options = resolved(model, example, Options(**settings))
    return Entry(suite.as_published(name, model), options, task)
