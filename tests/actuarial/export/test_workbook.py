"""The Excel workbook, as another library reads it."""

from dataclasses import replace
from itertools import chain

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mortorch import actuarial
from mortorch.actuarial.export import bulk_rows, spreadsheet
from mortorch.actuarial.export.spreadsheet import Sheet, write_sheets
from mortorch.errors import MortorchError, MortorchWarning
from tests.actuarial.known_forecasts import falling

FORECAST = falling(ages=range(80, 91), years=range(2020, 2031), paths=50)


def test_the_sheets_hold_the_tables_and_are_explained(tmp_path):
    assert actuarial.generational_horizon(FORECAST.grid) == len(FORECAST.years)
    values = actuarial.value_table(actuarial.Annuity(80, 5), FORECAST)
    actuarial.write_workbook(tmp_path / "a.xlsx", FORECAST, valuation=values)
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None)
    for name, table in {
        "Period qx": actuarial.qx_table(FORECAST),
        "Generational qx": actuarial.generational_table(FORECAST),
        "Life expectancy": actuarial.life_expectancy_table(FORECAST),
        "Improvement": actuarial.improvement_table(FORECAST),
        "Valuation": values[["population", "age", "value", "lower", "upper", "interest"]],
    }.items():
        pd.testing.assert_frame_equal(sheets[name][table.columns], table, check_dtype=False)
        assert f"Sheet {name}" in sheets["About"]["Topic"].tolist()
    page = openpyxl.load_workbook(tmp_path / "a.xlsx")["Improvement"]
    assert (page.freeze_panes, page["C2"].number_format) == ("C2", "0.00%")


def test_a_user_s_text_stays_text(tmp_path):
    named = replace(FORECAST, grid=replace(FORECAST.grid, populations=("=1+1", "{=A1}")))
    actuarial.write_workbook(tmp_path / "a.xlsx", named, about={"Source": "=SUM(1,2)"})
    cells = [cell for page in openpyxl.load_workbook(tmp_path / "a.xlsx") for row in page for cell in row]
    assert {"=1+1", "{=A1}", "=SUM(1,2)"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert not any(cell.data_type == "f" for cell in cells)


def test_a_short_forecast_says_what_the_generational_table_lacks(tmp_path):
    with pytest.warns(MortorchWarning, match="a horizon of 11"):
        actuarial.write_workbook(tmp_path / "a.xlsx", FORECAST.select(years=(2020, 2025)))


@pytest.mark.parametrize(
    "table", [{"a": np.zeros(1_048_576)}, np.zeros((1, 16_385)), {"a": ["x" * 32_768]}], ids=["rows", "columns", "text"]
)
def test_what_excel_cannot_hold_is_refused(table, tmp_path):
    with pytest.raises(MortorchError, match=r"'Big'.* Excel allows"):
        write_sheets(tmp_path / "a.xlsx", [Sheet("Big", pd.DataFrame(table))])
    assert not list(tmp_path.iterdir())


def test_rows_in_bulk_read_like_those_written_cell_by_cell(tmp_path, monkeypatch):
    numbers = np.random.default_rng(0).lognormal(0, 20, (5, 30))
    numbers[1, 2:], numbers[3, ::2], numbers[4, -1] = np.nan, -np.inf, np.nan
    table = pd.DataFrame(numbers)
    table.insert(0, "age", range(-1, 4))
    table.insert(0, "name", ["<a> & b", "100%s #1", "Västra Götaland", "=1", "7"])
    odd = [table.assign(name=text) for text in (" a", "a\nb", "_x0041_", None, True)]
    assert [bulk_rows.is_plain(part) for part in (table, table[:0], *odd)] == [True] + [False] * 6
    sheets = [Sheet("Odd", odd[0], 1), Sheet("Plain", table, 2, "0.0%"), Sheet("One row", table[:1])]
    monkeypatch.setattr(bulk_rows, "_CELLS_AT_ONCE", 70)
    write_sheets(tmp_path / "bulk.xlsx", sheets)
    monkeypatch.setattr(spreadsheet, "is_plain", lambda table: False)
    write_sheets(tmp_path / "cells.xlsx", sheets)

    def contents(name):
        return [
            (
                (page.title, page.dimensions, page.freeze_panes, page.auto_filter.ref),
                [(cell.value, cell.data_type, cell.number_format, cell.alignment.horizontal) for cell in chain(*page)],
            )
            for page in openpyxl.load_workbook(tmp_path / name)
        ]

    assert contents("bulk.xlsx") == contents("cells.xlsx")
