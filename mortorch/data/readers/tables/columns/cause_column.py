"""The column of a table that names causes of death."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from mortorch.data.grid import split_population
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.headers import squashed
from mortorch.data.readers.words.labels import is_total, tidy

_HEADERS = ("cause", "causes", "causeofdeath", "causesofdeath")
_ALL_CAUSES = re.compile(r"all[ _-]?(causes?|deaths)\b.*|a00-y[89]\d|a-r_v-y")  # also as ranges of ICD-10 codes


def causes_by_name(table: Table, labels: Mapping[str, Any], names: NDArray[Any]) -> dict[str, tuple[str, str]]:
    """For each of the rows' `names` that has a cause, as EST_cancer does: the rest of the name, and the cause."""
    found = [labels["cause"]] if "cause" in labels else [name for name in table.frame if squashed(name) in _HEADERS]
    if not found:
        return {}
    pairs = pd.DataFrame({"name": names, "cause": table.frame[found[0]].to_numpy()}).dropna().drop_duplicates("name")
    causes = {name: " ".join(str(cause).split()) for name, cause in pairs.itertuples(index=False)}
    return {
        name: (_without(cause, split_population(name)[0]), cause)
        for name, cause in causes.items()
        if not (is_total(cause) or _ALL_CAUSES.fullmatch(tidy(cause)))
    }


def _without(cause: str, label: str) -> str:
    """A table that has causes but no countries is that of "all"."""
    return "_".join(f"_{label}_".rsplit(f"_{cause}_", 1)).strip("_") or "all"
