"""The tables that show what `Auto` does with a user's data."""

from typing import Any

import pandas as pd
import torch

from mortorch.auto import coherence
from mortorch.auto.gates import HORIZON_YEARS
from mortorch.auto.members import Members
from mortorch.auto.pandemic import FIRST_YEAR, LAST_YEAR, Cleaned
from mortorch.baselines.history import History
from mortorch.errors import listing


def member_table(members: Members, cleaned: Cleaned, leads: int) -> pd.DataFrame:
    """Each member's rate and weight, before the coherence rules. The corrections are logs of factors on `trend`."""
    data, outlooks = cleaned.data, members.outlooks(cleaned.data, leads)
    steps = range(1, outlooks["anchored"].weight.shape[-1] + 1)
    years = data.deaths.new_tensor(steps) * data.grid.year_step
    trend, corrections, _ = members.gated_parts(data, years)
    columns = {"trend": trend.exp()} | {f"{kind}_correction": own for kind, own in corrections.items()}
    for name, outlook in outlooks.items():
        rate = torch.where(outlook.weight > 0, outlook.log_rate.exp(), torch.nan)
        columns |= {name: rate, f"{name}_weight": outlook.weight}
    columns["pandemic_excess"] = cleaned.remaining(years)
    index = pd.MultiIndex.from_product([data.populations, data.ages, steps], names=["population", "age", "lead"])
    return pd.DataFrame({name: own.flatten().cpu().numpy() for name, own in columns.items()}, index).reset_index()


def reason_table(members: Members, cleaned: Cleaned, coherent: bool, summary: dict[str, Any]) -> pd.DataFrame:
    data = cleaned.data
    rows = [("weights", "all", summary.get("weights", f"trained on years up to {members.last_year}"))]
    left_out = members.without_anchored(data)
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name, own in left_out.items() if own == reason]
        rows.append(("anchored", listing(names), f"has no weight, since {reason}"))
    if len(left_out) < len(data.populations) and (ages := members.anchored_ages(data)):
        rows.append(("anchored", "all others" if left_out else "all", f"has a weight at ages {ages[0]}-{ages[1]}"))
    if changed := [name for name, own in zip(data.populations, cleaned.changed.tolist(), strict=True) if own]:
        rows.append(("pandemic", listing(changed), f"the excess of {FIRST_YEAR}-{LAST_YEAR} is taken as passing"))
    rows.append(("long run", "all", f"after {HORIZON_YEARS} years, slopes fade into those of the training populations"))
    if coherent:
        rule = f"rates rise with age from {coherence.RISING_FROM_AGE}, and adult male rates stay above female ones"
        rows.append(("coherence", "all", rule))
        exempt = coherence.women_clearly_above(History.of(data), data.last_observed).tolist()
        if names := [name for name, own in zip(data.populations, exempt, strict=True) if own]:
            rows.append(("coherence", listing(names), "the sexes may cross, since they clearly do in the data"))
    return pd.DataFrame(rows, columns=["subject", "populations", "decision"])
