"""How often the skill intervals of `suite=short` find a true gain of 5% over a baseline, and how often a false one.

python benchmarks/power.py [--runs SUITE_FOLDER] [--baselines trend "lc 20 years"] [--draws 1000]

Each entry stands in for a user's model. Its real losses are scaled until it is exactly as good as the baseline, or
5% better. A simulated suite then draws countries and origins with replacement, which keeps the real dependence.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mortorch.evaluation.inference.confidence_set import Array
from mortorch.evaluation.inference.contrasts import Contrasts
from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.inference.skill import LEVEL
from mortorch.evaluation.suites import stored
from mortorch.evaluation.suites.results import gathered_results
from mortorch.evaluation.suites.runs import ALL_AGE_SCOPE, SuiteRuns

GAIN = 0.05


def crps_sums(entries: Sequence[stored.StoredEntry]) -> dict[str, Array]:
    """By label, for the entries on all ages: (countries, origins), with the countries in one order."""
    return {
        entry.label: entry.scorecards[ALL_AGE_SCOPE].loss_sums["crps"][np.argsort(entry.countries[ALL_AGE_SCOPE])]
        for entry in entries
        if ALL_AGE_SCOPE in entry.scorecards
    }


def contrasts_of(sums: Array) -> Contrasts:
    """For sums (models, countries, origins) from origins whose forecasts do not overlap."""
    _, countries, origins = sums.shape
    years = np.arange(origins, dtype=float)
    return Contrasts(sums, Design(np.flatnonzero(sums[0]), countries, years, years + 1))


def shares_found(sums: dict[str, Array], baseline: str, draws: int, seed: int = 0) -> pd.DataFrame:
    """For each entry as the only one of a user, the share of simulated suites with each finding."""
    labels, generator = list(sums), np.random.default_rng(seed)
    equal = np.stack([losses / losses.sum() for losses in sums.values()])
    place, (_, countries, origins) = labels.index(baseline), equal.shape
    log_ratios, margins = np.zeros((2, draws, len(labels)))
    for draw in range(draws):
        rows, columns = (generator.integers(size, size=size) for size in (countries, origins))
        contrasts = contrasts_of(equal[:, rows][:, :, columns])
        log_ratios[draw], margins[draw] = contrasts.log_ratios[:, place], contrasts.margins(place, LEVEL, labels)
    findings = {
        # Scaling a model's losses shifts its interval of the log ratio, and keeps the width.
        "true gain": log_ratios + np.log(1 - GAIN) + margins < 0,
        "false gain": log_ratios + margins < 0,
        "false difference": np.abs(log_ratios) > margins,
    }
    return pd.DataFrame({name: found.mean(0) for name, found in findings.items()}, index=labels).drop(baseline)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=Path, help="a folder of suite=short; by default the stored results")
    parser.add_argument("--baselines", nargs="+", default=["trend", "lc 20 years"])
    parser.add_argument("--draws", type=int, default=1000)
    given = parser.parse_args()
    if given.runs:
        entries = stored.entries_to_store(SuiteRuns.of(gathered_results(given.runs)))
    else:
        entries = stored.read_entries(stored.FOLDER / "short")
    sums = crps_sums(entries)
    for baseline in given.baselines:
        table = shares_found(sums, baseline, given.draws)
        table.insert(0, "real skill", [1 - sums[label].sum() / sums[baseline].sum() for label in table.index])
        print(f"Against {baseline}\n{table.sort_values('real skill', ascending=False).round(3).to_string()}\n")


if __name__ == "__main__":
    main()
