"""Failed plausibility checks as short tables."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from mortorch.forecast.checks import FailedCheck, by_check

FAILED_CHECKS = "Failed plausibility checks"


def checks_table(failures: Iterable[FailedCheck]) -> pd.DataFrame:
    """One row for each check and remedy, with all populations that it concerns and the worst of them."""
    rows = []
    for name, group in by_check(failures).items():
        for remedy in dict.fromkeys(failure.remedy for failure in group):
            alike = [failure for failure in group if failure.remedy == remedy]
            worst = f"{alike[0].population}: {alike[0].detail}"
            rows.append((name, ", ".join(sorted(failure.population for failure in alike)), worst, remedy))
    return pd.DataFrame(rows, columns=["check", "populations", "worst case", "remedy"])


def checks_by_model(failures: Mapping[str, Sequence[FailedCheck] | None]) -> pd.DataFrame:
    """The tables of the runs that failed a check; there must be one."""
    tables = {name: checks_table(failed) for name, failed in failures.items() if failed}
    return pd.concat(tables, names=["model"]).reset_index(0).reset_index(drop=True)
