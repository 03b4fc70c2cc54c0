"""Every kind of table that a user gives reads the same, however it was saved."""

import gzip
import math
import re
import unicodedata
import warnings
import zipfile

import pandas as pd
import pytest
import torch

import mortorch
from mortorch.actuarial.adjust.base_table import as_base_table, read_base_table
from mortorch.data import Grid
from mortorch.data.covariates import Covariates
from mortorch.data.population_tables import Features, Graph
from mortorch.data.readers.config_group import settings_under
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation.outside import OutsideForecast, is_outside
from mortorch.forecast.transforms.by_cell import on_cells

NAMES = ["Åland_female", "Åland_male"]
GRID = Grid(tuple(NAMES), (70, 71), (2018, 2019), 71)
CELLS = pd.MultiIndex.from_product(
    [["Åland"], ["female", "male"], GRID.ages, GRID.years], names=["country", "sex", "age", "year"]
).to_frame(index=False)
STEPS = CELLS.index.to_numpy()
DEATHS = CELLS.assign(deaths=20 + STEPS, exposure=1000.25 + STEPS)
OBSERVED = mortorch.read(DEATHS)


def deaths(path):
    data = mortorch.read(path)
    return [name.lower() for name in data.populations], data.deaths.tolist(), data.exposure.tolist()


KINDS = {
    "deaths": (DEATHS, deaths),
    "portfolio": (DEATHS.assign(deaths=STEPS % 3, exposure=50.5), settings_under("adjust")(deaths)),
    "covariates": (
        CELLS.query("age == 70").drop(columns="age").assign(growth=[1.5, -0.25, 2, 1250.5]),
        lambda path: Covariates(path).values(NAMES, GRID.years).tolist(),
    ),
    "base table": (
        pd.DataFrame({"age": [70, 71], "female": [0.011, 0.0125], "male": [0.02, 0.0225]}),
        lambda path: read_base_table(path).to_dict(),
    ),
    "outside forecast": (
        CELLS[["age", "year"]].assign(population=CELLS.country + "_" + CELLS.sex, rate=(20 + STEPS) / 800),
        lambda path: OutsideForecast.read(path).errors(OBSERVED)[["population", "age", "year", "rate"]].to_dict(),
    ),
    "factors": (
        CELLS.assign(factor=0.5 + STEPS / 8),
        lambda path: on_cells(path, "factor", GRID, torch.zeros(1)).tolist(),
    ),
    "features": (
        pd.DataFrame({"population": NAMES, "height": [1.65, 1.8]}),
        lambda path: Features(path).values(NAMES).tolist(),
    ),
    "edges": (
        pd.DataFrame({"source": NAMES, "target": NAMES[::-1], "weight": [0.5, 2.25]}),
        lambda path: Graph(path).links(NAMES),
    ),
    "matrix": (
        pd.DataFrame({"name": NAMES, NAMES[0]: [0, 0.5], NAMES[1]: [2.25, 0]}),
        lambda path: Graph(path).links(NAMES),
    ),
}
TITLE, NOTES = (
    "Made for the board\nDraft, not final\n\n",
    "\nSource: the office, 2021\n* may be revised\nFigures are rounded, see the annex\n",
)


def plain(frame, **options):
    return frame.to_csv(index=False, **options)


def german(frame):
    return plain(frame, sep=";", decimal=",")


TEXTS = {
    "decimal commas": german,
    "quoted decimal commas": lambda frame: plain(frame, decimal=","),
    "tabs": lambda frame: plain(frame, sep="\t"),
    "bars": lambda frame: plain(frame, sep="|"),
    "blanks": lambda frame: plain(frame, sep=" "),
    "capitals": lambda frame: plain(frame).upper(),
    "accents apart": lambda frame: unicodedata.normalize("NFD", plain(frame)),
    "empty rows": lambda frame: ",,\n" + plain(frame).replace("\n", "\n\n,,\n"),
    "empty columns": lambda frame: "," + plain(frame).replace("\n", ",\n,"),
    "title and notes": lambda frame: TITLE + plain(frame) + NOTES,
    "title, notes and decimal commas": lambda frame: TITLE + german(frame) + NOTES,
}


def saved(frame, form, folder):
    path = folder / f"table.{form if form in ('csv.gz', 'zip', 'xlsx', 'parquet') else 'csv'}"
    if form in TEXTS:
        path.write_text(TEXTS[form](frame), encoding="utf-8")
    elif form == "csv.gz":
        path.write_bytes(gzip.compress(plain(frame).encode()))
    elif form == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("table.csv", plain(frame))
            archive.writestr("README.md", "About the table")
    elif form == "xlsx":
        pytest.importorskip("openpyxl")
        with pd.ExcelWriter(path, engine="openpyxl") as book:
            frame.to_excel(book, index=False, startrow=2, startcol=1)
            book.sheets["Sheet1"]["A1"] = "Made for the board"
    elif form == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    else:
        path.write_bytes(plain(frame, lineterminator="\r\n").encode(form))
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [*TEXTS, "utf-8-sig", "utf-16", "cp1252", "csv.gz", "zip", "xlsx", "parquet"])
def test_the_way_of_saving_changes_nothing(kind, form, tmp_path):
    frame, read = KINDS[kind]
    expected = read(frame)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read(saved(frame, form, tmp_path)) == expected
    remedy = {"deaths": "set data.encoding", "portfolio": "set adjust.encoding"}.get(kind, "save it as UTF-8")
    assert all(form == "cp1252" and remedy in str(warning.message) for warning in caught)


def written(folder, text, encoding="utf-8"):
    (folder / "table.csv").write_text(text, encoding=encoding)
    return folder / "table.csv"


@pytest.mark.parametrize(("mended", "value"), [("2340", 2340), ("2.3400", 2.34)])
def test_an_ambiguous_covariate_is_refused_with_a_remedy_that_works(mended, value, tmp_path):
    text = "year;income\n1990;875\n1991;2.340\n"
    with pytest.raises(MortorchError, match=rf"row 3: '2.340' in column income is ambiguous.*write.* {mended}"):
        Covariates(written(tmp_path, text))
    assert Covariates(written(tmp_path, text.replace("2.340", mended))).rows["", 1991] == [value]


def test_a_base_table_has_settings_that_work(tmp_path):
    path = written(tmp_path, "Tábla\nage;qx (per 1000)\n70;11.250\n71;12.500\n", "cp1250")
    with settings_under("adjust"):
        with (
            pytest.warns(MortorchWarning, match=r"adjust\.encoding"),
            pytest.raises(MortorchError, match=r"adjust\.decimal"),
        ):
            read_base_table(path)
        assert read_base_table(path, decimal=".", encoding="cp1250")["any"].tolist() == [0.01125, 0.0125]


@pytest.mark.parametrize(
    ("title", "heading", "scale"),
    [
        ("Annuitants, per mille", "qx", 1000),
        ("Probabilities of death in percent", "female", 100),
        ("Deaths per 100,000", "qx", 100_000),
        ("Valued at 3.5 percent interest", "qx", 1),
        ("The top percent of earners", "qx", 1),
        ("Probabilities in percent", "qx (per 1000)", 1000),
    ],
)
def test_a_title_gives_a_base_table_its_unit_only_if_the_numbers_agree(title, heading, scale, tmp_path):
    right = [0.0125, 0.015, 1]
    rows = "".join(f"{70 + place},{qx * scale:g}\n" for place, qx in enumerate(right))
    found = read_base_table(written(tmp_path, f"{title}\nage,{heading}\n{rows}")).iloc[:, 0].tolist()
    assert found == pytest.approx(right, rel=1e-12)
    assert found[-1] == 1


def test_the_command_reads_a_base_table_by_its_settings(command, tmp_path):
    path = written(tmp_path, "age;qx\n" + "".join(f"{age};{age - 50}.125\n" for age in range(60, 65)))
    line = (
        "data.countries=[simulated_A] data.sexes=[male] data.ages=[60,64] horizon=2 report=false "
        f"adjust=base_table adjust.path={path} adjust.year=2020 adjust.measure_from=year"
    )
    command(f"{line} adjust.decimal=. adjust.unit=per_1000 output_dir=out")
    rate = pd.read_csv("out/forecast.csv").query("age == 60 and year == 2020")["rate"].item()
    assert -math.expm1(-rate) == pytest.approx(0.010125)


@pytest.mark.parametrize("columns", [["qx"], ["female", "male", "total"], ["qx", "qx male"]])
def test_a_base_table_that_was_read_can_be_given_again(columns):
    table = read_base_table(pd.DataFrame({"age": [70, 71]} | {name: [len(name) / 100, 1] for name in columns}))
    pd.testing.assert_frame_equal(read_base_table(as_base_table(table)), table)


@pytest.mark.parametrize(
    "text",
    [
        "Income, year\nyear,income\n1990,3\n1991,4.5\n",
        ",year,income\n0,1990,3\n1,1991,4.5\n",
        '"year" "income"\n"1" 1990 3\n"2" 1991 4.5\nSource: the office\n',
        "Income, year\nIn euros, 2015\nyear,income\n1990,3\n1991,4.5\n",
        "year income\n1990 3,0\n1991 4,5\nMade by the actuary\n",
        "Jahr;income\n1990;3\nJahr;income\n1991;4,5\n",
        "year,income\n1990,3\n1991,4.5\nFigures are rounded, see the annex\n",
    ],
)
def test_what_surrounds_covariates_is_not_taken_for_them(text, tmp_path):
    assert Covariates(written(tmp_path, text)).arguments()["table"] == {"year": [1990, 1991], "income": [3, 4.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,income\n1990,3,5\n1991,4,5\n", "row 2: more fields than the header has"),
        ("country,year,income\nChad,1990,3\nNew Zealand,1990,\n", "row 3: an empty cell in column income"),
        ("year,income\n1990,3\nlast year,4\n", "row 3: the year 'last year'"),
        ("A title\nwhen,income\n1990,3\n", "needs a column year and at least one covariate; it has when, income"),
    ],
)
def test_a_faulty_row_is_not_taken_for_a_note(text, message, tmp_path):
    with pytest.raises(MortorchError, match=re.escape(message)):
        Covariates(written(tmp_path, text))


def test_names_that_differ_only_in_case_stay_apart():
    covariates = Covariates({"population": ["ab", "AB"], "year": [2000, 2000], "war": [True, False]})
    assert covariates.values(["AB", "ab"], [2000]).flatten().tolist() == [0, 1]
    with pytest.raises(MortorchError, match="no war for Ab"):
        covariates.values(["Ab"], [2000])


def test_a_comparison_takes_forecasts_in_any_format():
    assert all(map(is_outside, ["r.xlsx", "r.parquet", "r.rds", "r.csv.gz"]))
