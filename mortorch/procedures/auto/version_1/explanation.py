"""The tables that show what version 1 does with a user's data."""

from typing import Any

import torch
from torch import Tensor

from mortorch.errors import listing
from mortorch.procedures.auto.pandemic_years import FIRST_YEAR, LAST_YEAR
from mortorch.procedures.auto.predictor import Reason
from mortorch.procedures.auto.version_1.gated_trend import HORIZON_YEARS
from mortorch.procedures.auto.version_1.members import Members
from mortorch.procedures.auto.version_1.pandemic import Cleaned


def member_columns(members: Members, cleaned: Cleaned, leads: int) -> dict[str, Tensor]:
    """Each member's rate and weight, before the coherence rules. The corrections are logs of factors on `trend`."""
    outlooks = members.outlooks(cleaned.data, leads)
    columns = {"trend": outlooks.trend.exp()}
    columns |= {f"{kind}_correction": correction for kind, correction in outlooks.corrections.items()}
    for name, outlook in {"gated_trend": outlooks.gated_trend, "anchored": outlooks.anchored}.items():
        rate = torch.where(outlook.weight > 0, outlook.log_rate.exp(), torch.nan)
        columns |= {name: rate, f"{name}_weight": outlook.weight}
    return columns | {"pandemic_excess": cleaned.remaining(outlooks.years)}


def reasons_of(members: Members, cleaned: Cleaned, summary: dict[str, Any]) -> list[Reason]:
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
    return rows
