"""A third label beside women and men, such as unisex, is their total if the numbers bear that out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from mortorch.data.grid import SEXES, split_population
from mortorch.data.readers.assembly.totals import as_both_sexes
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.tables.quantities_and_units import Meaning
from mortorch.data.readers.tables.rows import Rows
from mortorch.data.reading import Log


def third_sex_as_total(rows: Rows, meaning: Meaning) -> tuple[Rows, str | None]:
    """The rows, and the label that is tried as the total in them."""
    held = set(pd.unique(rows.sexes)) if "sex" in meaning.labels else set()
    if len(held) != 3 or held & set(SEXES) != {"female", "male"}:
        return rows, None
    is_third = (rows.sexes != "female") & (rows.sexes != "male")
    labels = rows.table.frame[meaning.labels["sex"]][is_third].unique()
    if len(labels) > 1 or pd.isna(labels[0]):
        return rows, None
    sexes = rows.sexes.copy()
    sexes[is_third] = "total"
    return replace(rows, sexes=sexes), str(labels[0])


def confirm_total(parts: Sequence[Cells], label: str, log: Log) -> bool:
    """Whether it is the total in every place that has it."""
    held: dict[str, dict[str | None, list[Cells]]] = defaultdict(lambda: defaultdict(list))
    for part in parts:
        country, sex = split_population(part.population)
        held[country][sex].append(part)
    findings = [
        as_both_sexes(by_sex["total"], by_sex["female"], by_sex["male"]) for by_sex in held.values() if by_sex["total"]
    ]
    if not findings or None in findings:
        return False
    log.note(f"{parts[0].source}: {label!r} {findings[0]} women and men, so it is their total")
    return True
