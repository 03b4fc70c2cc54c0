"""The tables that show what `Auto` does with a user's data."""

from typing import Any

import pandas as pd
import torch

from mortorch.data.history import History
from mortorch.errors import listing
from mortorch.procedures.auto import coherence
from mortorch.procedures.auto.gated_trend import HORIZON_YEARS
from mortorch.procedures.auto.members import Members
from mortorch.procedures.auto.pandemic import FIRST_YEAR, LAST_YEAR, Cleaned


def member_table(members: Members, cleaned: Cleaned, leads: int) -> pd.DataFrame:
    """Each member's rate and weight, before the coherence rules. The corrections are logs of factors on `trend`."""
    data, outlooks = cleaned.data, members.outlooks(cleaned.data, leads)
    steps = range(1, len(outlooks.years) + 1)
    columns = {"trend": outlooks.trend.exp()}
    columns |= {f"{kind}_correction": correction for kind, correction in outlooks.corrections.items()}
    for name, outlook in {"gated_trend": outlooks.gated_trend, "anchored": outlooks.anchored}.items():
        rate = torch.where(outlook.weight > 0, outlook.log_rate.exp(), torch.nan)
        columns |= {name: rate, f"{name}_weight": outlook.weight}
    columns["pandemic_excess"] = cleaned.remaining(outlooks.years)
    index = pd.MultiIndex.from_product([data.populations, data.ages, steps], names=["population", "age", "lead"])
    return pd.DataFrame({name: values.flatten().cpu().numpy() for name, values in columns.items()}, index).reset_index()


def reason_table(
    members: Members, history: History, cleaned: Cleaned, coherent: bool, summary: dict[str, Any]
) -> pd.DataFrame:
    """`history` is that of the data as it was given, by which the forecast too judges the order of the sexes."""
    data = cleaned.data
    rows = [("weights", "all", summary.get("weights", f"trained on years up to {members.last_year}"))]
    left_out = members.without_anchored(data)
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name, cause in left_out.items() if cause == reason]
        rows.append(("anchored", listing(names), f"has no weight, since {reason}"))
    if len(left_out) < len(data.populations) and (ages := members.anchored_ages(data)):
        rows.append(("anchored", "all others" if left_out else "all", f"has a weight at ages {ages[0]}-{ages[1]}"))
    if changed := [
        name for name, was_changed in zip(data.populations, cleaned.changed.tolist(), strict=True) if was_changed
    ]:
        rows.append(("pandemic", listing(changed), f"the excess of {FIRST_YEAR}-{LAST_YEAR} is taken as passing"))
    rows.append(("long run", "all", f"after {HORIZON_YEARS} years, slopes fade into those of the training populations"))
    if coherent:
        rule = f"rates rise with age from {coherence.RISING_FROM_AGE}, and adult male rates stay above female ones"
        rows.append(("coherence", "all", rule))
        exempt = coherence.women_clearly_above(history, data.last_observed).tolist()
        if names := [name for name, is_exempt in zip(data.populations, exempt, strict=True) if is_exempt]:
            rows.append(("coherence", listing(names), "the sexes may cross, since they clearly do in the data"))
    return pd.DataFrame(rows, columns=["subject", "populations", "decision"])
