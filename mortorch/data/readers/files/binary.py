"""Workbooks, Parquet files and R objects. Each needs a library of its own, which is an extra."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from mortorch._utils import limits
from mortorch.data.readers.files.file_access import Source, open_archive
from mortorch.data.readers.files.table import Table
from mortorch.errors import MortorchError

WORKBOOKS, PARQUET, R_FILES = (".xlsx", ".xlsm"), (".parquet", ".pq"), (".rda", ".rdata", ".rds")


@contextmanager
def _reading(source: Source, extra: str) -> Iterator[io.BytesIO]:
    source.refuse_web_page()
    content = io.BytesIO(source.content())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and R classes
            yield content
    except ImportError as error:
        raise MortorchError(
            f"{source.name} needs the extra '{extra}': pip install '.[{extra}]' in the checkout"
        ) from error
    except MortorchError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise MortorchError(f"{source.name} is damaged or of another format: {error}") from error


def sheets_of(source: Source) -> dict[str, Table]:
    """Each sheet's cells, by row number and column position."""
    tables = {}
    with _reading(source, "excel") as content:
        import openpyxl

        open_archive(source.name, content).close()
        for sheet in openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows, widest = {}, 0
            for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                row = {i: cell.strip() if isinstance(cell, str) else cell for i, cell in enumerate(cells)}
                if row := {i: cell for i, cell in row.items() if cell not in (None, "")}:
                    rows[number], widest = [row.get(i) for i in range(max(row) + 1)], max(widest, max(row) + 1)
                    limits.check_limit(f"the number of fields in {source.name}", widest * len(rows), limits.FIELDS)
            frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
            tables[sheet.title] = Table(f"{source.name}, sheet {sheet.title}", frame, delimiter=None)
    return tables


def parquet_frame(source: Source) -> pd.DataFrame:
    with _reading(source, "parquet") as content:
        from pyarrow import parquet

        shape = parquet.read_metadata(content)
        limits.check_limit(f"the number of fields in {source.name}", shape.num_rows * shape.num_columns, limits.FIELDS)
        return pd.read_parquet(content)


def r_frames(source: Source) -> dict[str, pd.DataFrame]:
    """The StMoMoData, demogdata and data frames of an R file, as long tables."""
    with _reading(source, "r") as content:
        import rdata

        from mortorch.data.readers.files.r_stream import parse

        found = rdata.conversion.convert(parse(source.name, content.getvalue(), source.path.suffix.lower()))
        objects = {source.path.stem: found} if source.path.suffix.lower() == ".rds" else found
        frames = {str(name): _r_frame(r_object) for name, r_object in objects.items()}
    if all(frame is None for frame in frames.values()):
        raise MortorchError(f"{source.name} holds no StMoMoData, demogdata of type mortality, or data frame")
    return {name: frame for name, frame in frames.items() if frame is not None}


def _r_frame(r_object: Any) -> pd.DataFrame | None:
    if isinstance(r_object, pd.DataFrame):
        return r_object
    if not isinstance(r_object, Mapping):
        return None
    if {"Dxt", "Ext", "ages", "years"} <= set(r_object):
        exposure = "initial_exposure" if r_object.get("type", ["central"])[0] == "initial" else "exposure"
        series = {r_object.get("series", ["total"])[0]: {"deaths": r_object["Dxt"], exposure: r_object["Ext"]}}
        ages, years = list(r_object["ages"]), r_object["years"]
    elif {"rate", "age", "year"} <= set(r_object) and r_object.get("type", [""])[0] == "mortality":
        exposures = r_object.get("pop") or {}  # demography keeps central exposures under this name
        series = {
            name: {"rate": rate} | ({"exposure": exposures[name]} if exposures else {})
            for name, rate in r_object["rate"].items()
        }
        ages, years = list(r_object["age"]), r_object["year"]
    else:
        return None
    matrix = next(iter(next(iter(series.values())).values()))
    if hasattr(matrix, "dims") and str(matrix[matrix.dims[0]].values[-1]).endswith("+"):
        ages[-1] = f"{int(ages[-1])}+"
    label, cells = (
        str(r_object.get("label", ["population"])[0]),
        {"age": np.repeat(np.array(ages, dtype=object), len(years)), "year": np.tile(years, len(ages))},
    )
    parts = [
        pd.DataFrame(
            {
                "population": f"{label}_{name}",
                **cells,
                **{key: np.asarray(values, dtype=float).ravel() for key, values in matrices.items()},
            }
        )
        for name, matrices in series.items()
    ]
    return pd.concat(parts, ignore_index=True)
