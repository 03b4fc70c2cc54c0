"""What is known of populations beside their mortality: their features, and the graph that links them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Annotated, Any

import torch
from torch import Tensor

from mortorch._utils.arguments import Key, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.data.covariates import CovariateTable
from mortorch.data.grid import split_population
from mortorch.data.readers.config_group import without_settings
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.other_tables.named_numbers import finite_numbers, labelled_table, names_in, populations_in
from mortorch.data.readers.tables.title_and_notes import is_unnamed
from mortorch.data.spelling import respelled
from mortorch.errors import MortorchError, counted, listing

_TABLE = Wanted("a DataFrame or the path of a file")
_EDGE_COLUMNS = ("source", "target", "weight")
_LABELS = ("population", "country", "sex", "year")


@checked()
class Graph(Storable):
    """Weighted links between populations or countries.

    An edge table has the columns `source`, `target` and perhaps `weight`. A matrix has the names in its header and
    in its index or first column; its row lists what that population reads, and 0 is no link. A country's name
    stands for each of its populations.

    Args:
        table: An edge table or a matrix: a DataFrame, the path of a file, or a mapping from columns to entries.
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
        with without_settings():
            found = labelled_table(table, self.name, _EDGE_COLUMNS, _heads_edges, row_names=True)
            is_edge_table = _heads_edges(list(found.frame.columns))
            links = self._listed(found) if is_edge_table else self._of_matrix(found)
        self.edges: dict[tuple[str, str], float] = {}
        for source, target, weight in links:
            if (source, target) in self.edges:
                raise MortorchError(f"{self.name} links {source} to {target} twice; keep one")
            self.edges[source, target] = weight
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
        rows = _rows_by_label(populations)
        return sorted(label for label, name in self._spelled_as(rows).items() if name not in rows)

    @checked()
    def links(self, populations: Sequence[str]) -> list[dict[int, float]]:
        """For each population, the weights of those that it reads, by their position in `populations`.

        Args:
            populations: The names of the populations.
        """
        rows, links = _rows_by_label(populations), [dict[int, float]() for _ in populations]
        named, spelled = set(populations), self._spelled_as(rows)
        edges = {(spelled[source], spelled[target]): weight for (source, target), weight in self.edges.items()}
        # A link between populations comes last, and so overrules that between their countries.
        for (source, target), weight in sorted(edges.items(), key=lambda edge: len(named.intersection(edge[0]))):
            for row in rows.get(target, ()):
                links[row] |= dict.fromkeys(rows.get(source, ()), weight)
        return links

    def _spelled_as(self, names: Iterable[str]) -> dict[str, str]:
        return respelled((label for pair in self.edges for label in pair), names)

    def _listed(self, table: Table) -> list[tuple[str, str, float]]:
        frame = table.frame
        if others := [column for column in frame if column not in _EDGE_COLUMNS and not is_unnamed(column)]:
            raise MortorchError(
                f"{self.name} has {listing(others)}, but an edge table has only source, target and weight"
            )
        weights = [row[0] for row in finite_numbers(table, ["weight"])] if "weight" in frame else [1.0] * len(frame)
        return list(zip(names_in(table, "source"), names_in(table, "target"), weights, strict=True))

    def _of_matrix(self, table: Table) -> list[tuple[str, str, float]]:
        columns = list(table.frame.columns)
        if is_unnamed(columns[0]) and len(columns) == len(table.frame) + 2:  # the names follow a count of the rows
            columns = columns[1:]
        targets, columns = names_in(table, columns[0]), columns[1:]
        sources = list(map(respelled(columns, targets).__getitem__, columns))
        if sorted(targets) != sorted(sources):
            raise MortorchError(
                f"{self.name} needs the columns source and target, or else the same names on its rows and columns; "
                f"it has the rows {listing(targets)} and the columns {listing(columns)}"
            )
        return [
            (source, target, weight)
            for target, weights in zip(targets, finite_numbers(table, columns), strict=True)
            for source, weight in zip(sources, weights, strict=True)
            if weight
        ]


@checked()
class Features(Storable):
    """Numbers that describe populations and do not change over the years, such as a latitude.

    A row holds for the `population` that it names (or its `country` and `sex`), or for all populations of its
    `country`. Every other column is a feature.

    Args:
        table: A DataFrame, the path of a file, or a mapping from the names of columns to their entries.
        name: What messages call the table.
    """

    def __init__(
        self, table: Annotated[CovariateTable, Key("model.features"), _TABLE], name: str | None = None
    ) -> None:
        self.name = name or (str(table) if isinstance(table, str | PathLike) else "the table of features")
        with without_settings():
            self._read(labelled_table(table, self.name, _LABELS, _heads_features))

    def _read(self, table: Table) -> None:
        frame = table.frame
        if "year" in frame:
            raise MortorchError(f"{self.name} has a column year, but features do not change; give it as covariates")
        self.names = tuple(column for column in frame if column not in ("population", "country", "sex"))
        key = next((column for column in ("population", "country") if column in frame), None)
        if key is None or not self.names:
            raise MortorchError(
                f"{self.name} needs a column population or country and at least one feature; "
                f"it has {listing(frame.columns)}"
            )
        labels = populations_in(table) if key == "country" and "sex" in frame else names_in(table, key)
        self.rows: dict[str, list[float]] = {}
        for label, row in zip(labels, finite_numbers(table, self.names), strict=True):
            if label in self.rows:
                raise MortorchError(f"{self.name} has two rows for {label}; keep one")
            self.rows[label] = row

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
        spelled = respelled(self.rows, _rows_by_label(populations))
        by_name = {spelled[label]: row for label, row in self.rows.items()}
        rows = [by_name.get(name) or by_name.get(split_population(name)[0]) for name in populations]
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


def _heads_edges(cells: list[str]) -> bool:
    return {"source", "target"} <= set(map(str.lower, cells))


def _heads_features(cells: list[str]) -> bool:
    return len(cells) > 1 and not {"population", "country"}.isdisjoint(map(str.lower, cells))
