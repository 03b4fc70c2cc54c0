"""What is known of populations beside their mortality: their features, and the graph that links them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Annotated, Any

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Key, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.data.covariates import CovariateTable, frame_of, number_of
from mortorch.data.grid import population_name, split_population
from mortorch.errors import MortorchError, counted, listing

_TABLE = Wanted("a DataFrame or the path of a CSV file")
_EDGE_COLUMNS = ("source", "target", "weight")


@checked()
class Graph(Storable):
    """Weighted links between populations or countries.

    An edge table has the columns `source`, `target` and perhaps `weight`. A matrix has the names in its header and
    in its index or first column; its row lists what that population reads, and 0 is no link. A country's name
    stands for each of its populations.

    Args:
        table: An edge table or a matrix: a DataFrame, the path of a CSV file, or a mapping from columns to entries.
        directed: Whether in an edge table only the target reads the source. By default, each reads the other.
        name: What messages call the graph.
    """

    def __init__(
        self,
        table: Annotated[CovariateTable, Key("model.graph"), _TABLE],
        directed: bool = False,
        name: str | None = None,
    ) -> None:
        self.name = name or (str(table) if isinstance(table, str | PathLike) else "the graph")
        frame = frame_of(table, self.name, "a graph", _EDGE_COLUMNS, first_header="name")
        self.edges: dict[tuple[str, str], float] = {}
        is_edge_table = "source" in frame and "target" in frame
        for source, target, weight in self._listed(frame) if is_edge_table else self._of_matrix(frame):
            if (source, target) in self.edges:
                raise MortorchError(f"{self.name} links {source} to {target} twice; keep one")
            self.edges[source, target] = _finite(weight, self.name, f"the weight from {source} to {target}")
        self.edges = {pair: weight for pair, weight in self.edges.items() if weight}
        if not self.edges:
            raise MortorchError(f"{self.name} has no links")
        if is_edge_table and not directed:  # a pair that is listed both ways keeps both weights
            self.edges |= {pair[::-1]: weight for pair, weight in self.edges.items() if pair[::-1] not in self.edges}

    def __repr__(self) -> str:
        return f"Graph({counted(len(self.edges), 'link')})"

    def arguments(self) -> dict[str, Any]:
        """The links themselves, so that a checkpoint does not depend on the file."""
        columns = (*map(list, zip(*self.edges, strict=True)), list(self.edges.values()))
        return {"table": dict(zip(_EDGE_COLUMNS, columns, strict=True)), "directed": True, "name": self.name}

    @checked()
    def strangers(self, populations: Iterable[str]) -> list[str]:
        """The names in the graph that match none of `populations`.

        Args:
            populations: The names of the data's populations.
        """
        return sorted({label for pair in self.edges for label in pair} - set(_rows_by_label(populations)))

    @checked()
    def links(self, populations: Sequence[str]) -> list[dict[int, float]]:
        """For each population, the weights of those that it reads, by their position in `populations`.

        Args:
            populations: The names of the populations.
        """
        rows, links = _rows_by_label(populations), [dict[int, float]() for _ in populations]
        named = set(populations)
        # A link between populations comes last, and so overrules that between their countries.
        for (source, target), weight in sorted(self.edges.items(), key=lambda edge: len(named.intersection(edge[0]))):
            for row in rows.get(target, ()):
                links[row] |= dict.fromkeys(rows.get(source, ()), weight)
        return links

    def _listed(self, frame: pd.DataFrame) -> list[tuple[str, str, Any]]:
        if others := [column for column in frame if column not in _EDGE_COLUMNS]:
            raise MortorchError(
                f"{self.name} has {listing(others)}, but an edge table has only source, target and weight"
            )
        sources, targets = (_labels(frame[column], self.name, column) for column in _EDGE_COLUMNS[:2])
        return list(zip(sources, targets, frame.get("weight", [1.0] * len(frame)), strict=True))

    def _of_matrix(self, frame: pd.DataFrame) -> list[tuple[str, str, Any]]:
        if len(frame.columns) == len(frame) + 1:
            frame = frame.set_index(frame.columns[0])
        targets = _labels(frame.index, self.name, "name")
        if sorted(targets) != sorted(frame.columns):
            raise MortorchError(
                f"{self.name} needs the columns source and target, or else the same names on its rows and columns; "
                f"it has the rows {listing(targets)} and the columns {listing(frame.columns)}"
            )
        return [
            (source, target, weight)
            for target, weights in zip(targets, frame.to_numpy().tolist(), strict=True)
            for source, weight in zip(frame.columns, weights, strict=True)
            if number_of(weight) != 0
        ]


@checked()
class Features(Storable):
    """Numbers that describe populations and do not change over the years, such as a latitude.

    A row holds for the `population` that it names (or its `country` and `sex`), or for all populations of its
    `country`. Every other column is a feature.

    Args:
        table: A DataFrame, the path of a CSV file, or a mapping from the names of columns to their entries.
        name: What messages call the table.
    """

    def __init__(
        self, table: Annotated[CovariateTable, Key("model.features"), _TABLE], name: str | None = None
    ) -> None:
        self.name = name or (str(table) if isinstance(table, str | PathLike) else "the table of features")
        frame = frame_of(table, self.name, "features")
        if "year" in frame:
            raise MortorchError(f"{self.name} has a column year, but features do not change; give it as covariates")
        self.names = tuple(column for column in frame if column not in ("population", "country", "sex"))
        key = next((column for column in ("population", "country") if column in frame), None)
        if key is None or not self.names or frame.empty:
            raise MortorchError(
                f"{self.name} needs a column population or country, at least one feature and at least one row; "
                f"it has {counted(len(frame), 'row')} of {listing(frame.columns)}"
            )
        labels = _labels(frame[key], self.name, key)
        if key == "country" and "sex" in frame:
            labels = list(map(population_name, labels, _labels(frame["sex"], self.name, "sex")))
        self.rows: dict[str, list[float]] = {}
        for label, row in zip(labels, frame.to_dict("records"), strict=True):
            if label in self.rows:
                raise MortorchError(f"{self.name} has two rows for {label}; keep one")
            self.rows[label] = [_finite(row[column], self.name, f"{column} for {label}") for column in self.names]

    def __repr__(self) -> str:
        return f"Features({listing(self.names)})"

    def arguments(self) -> dict[str, Any]:
        """The entries themselves, so that a checkpoint does not depend on the file."""
        columns = dict(zip(self.names, map(list, zip(*self.rows.values(), strict=True)), strict=True))
        return {"table": {"population": list(self.rows)} | columns, "name": self.name}

    @checked()
    def values(self, populations: Sequence[str]) -> Tensor:
        """Values [population, feature] in the table's own units, on the CPU.

        Args:
            populations: The names of the populations.
        """
        rows = [self.rows.get(name) or self.rows.get(split_population(name)[0]) for name in populations]
        if lacking := [name for name, row in zip(populations, rows, strict=True) if row is None]:
            raise MortorchError(
                f"{self.name} has no row for {listing(lacking)}; a fit needs the rows of all populations "
                "that it is trained on or will forecast"
            )
        return torch.tensor(rows, dtype=torch.float32, device="cpu")


def _rows_by_label(populations: Iterable[str]) -> dict[str, list[int]]:
    """The positions that the name of a population, or of a country, stands for."""
    rows = defaultdict(list)
    for row, name in enumerate(populations):
        for label in {name, split_population(name)[0]}:
            rows[label].append(row)
    return rows


def _labels(entries: Iterable[Any], table: str, column: str) -> list[str]:
    labels = ["" if pd.isna(entry) else str(entry).strip() for entry in entries]
    if "" in labels:
        raise MortorchError(f"row {labels.index('') + 1} of {table} has no {column}")
    return labels


def _finite(entry: Any, table: str, what: str) -> float:
    if not abs(number := number_of(entry)) < torch.finfo(torch.float32).max:
        raise MortorchError(f"{table} has {entry!r} as {what}; give a finite number")
    return number
