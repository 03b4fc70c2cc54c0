"""Decides on which cells the entries of a comparison are scored."""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from mortorch.errors import MortorchError, by_number, counted, warn
from mortorch.evaluation.scores.metrics import on_common_cells

_KEYS = ("population", "age", "year", "origin")


def scored_cells(
    errors: Mapping[str, pd.DataFrame], required: pd.DataFrame | None = None
) -> tuple[dict[str, pd.DataFrame], dict[str, int]]:
    """The complete entries on the same cells in the same order, and the number of cells that each other one lacks.

    The cells are the `required` ones, or else those that all entries have. Tables that agree are not copied.
    """
    if not errors:
        raise MortorchError("a leaderboard needs at least one entry")
    first = next(iter(errors.values())) if required is None else required
    keys = [key for key in _KEYS if key in first]
    if any([key for key in _KEYS if key in cells] != keys for cells in errors.values()):
        raise MortorchError(
            "backtests cannot be compared with single forecasts: all tables of cells need the columns population, "
            "age and year, and either all or none the column origin"
        )
    if first.empty:
        raise MortorchError("there is no cell to score")
    wanted = first[keys] if required is None else first[keys].drop_duplicates()
    differing = [name for name, cells in errors.items() if not _same_cells(cells, wanted)]
    for name in differing if required is not None else [next(iter(errors)), *differing]:
        if errors[name].duplicated(keys).any():
            raise MortorchError(f"{name} has several rows for one cell; keep one for each {', '.join(keys)}")
    if required is None:
        return (_common(errors) if differing else dict(errors)), {}
    cut = {name: wanted.merge(cells) if name in differing else cells for name, cells in errors.items()}
    missing = {name: len(wanted) - len(cells) for name, cells in cut.items() if len(cells) < len(wanted)}
    return {name: cells for name, cells in cut.items() if name not in missing}, missing


def required_cells(errors: Mapping[str, pd.DataFrame], outside: Collection[str]) -> pd.DataFrame | None:
    """What outside forecasts must cover: the common cells of the other entries or, without any, all that occur."""
    if not outside:
        return None
    if ours := {name: cells for name, cells in errors.items() if name not in outside}:
        return next(iter(scored_cells(ours)[0].values()))
    return pd.concat([cells.filter(_KEYS) for cells in errors.values()])


def _same_cells(cells: pd.DataFrame, wanted: pd.DataFrame) -> bool:
    return len(cells) == len(wanted) and all(
        cells[key].array.equals(wanted[key].array) or (cells[key].to_numpy() == wanted[key].to_numpy()).all()
        for key in wanted
    )


def _common(errors: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    common = dict(zip(errors, on_common_cells(list(errors.values())), strict=True))
    if dropped := max(len(errors[name]) - len(cells) for name, cells in common.items()):
        unscored, them = counted(dropped, "cell is", "cells are"), by_number(dropped, "it", "them")
        warn(f"up to {unscored} not scored, because not every model forecasts {them}")
    return common


def scored_values(
    values: Mapping[str, pd.DataFrame], names: Sequence[str], cells: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The `value_errors` in the scored populations and years. An entry loses a quantity in which it has gaps."""
    tables = {name: values[name] for name in names if name in values and len(values[name])}
    if not tables:
        return {}
    scored = cells[[key for key in _KEYS if key != "age" and key in cells]].drop_duplicates()
    tables = {name: table.dropna(subset="error").merge(scored) for name, table in tables.items()}
    counts = pd.DataFrame({name: table["quantity"].value_counts() for name, table in tables.items()})
    whole = counts.eq(counts.max(axis=1), axis=0)
    return {name: table[table["quantity"].isin(whole.index[whole[name]])] for name, table in tables.items()}
