"""Files as people have them."""

import gzip
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rdata
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mortorch
from mortorch import MortalityData, MortorchError, MortorchWarning
from mortorch._utils import limits
from mortorch.data import Grid
from mortorch.data.readers.words.labels import OPEN, parse_age
from tests.helpers import close, write_hmd

CLEAN = "country,year,age,deaths,exposure\nZürich,1914,0,1200.5,30000\nZürich,1914,1-4,7,1234567.25\nZürich,1914,5+,,\n"


def read_text(tmp_path, text, name="table.csv", encoding="utf-8", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return mortorch.read(tmp_path / name, **options)


def same(first, second):
    assert first.grid == second.grid
    assert torch.equal(first.recorded, second.recorded)
    close(first.deaths, second.deaths)
    close(first.exposure, second.exposure)


@st.composite
def tables(draw):
    ages = draw(st.sampled_from([(0, 1, 5, 10), (60, 61, 62), (0, 1)]))
    first, step, count = draw(st.integers(1800, 2020)), draw(st.sampled_from([1, 5])), draw(st.integers(2, 4))
    last_age = draw(st.sampled_from([None, 2 * ages[-1] - ages[-2] - 1]))
    grid = Grid(("NA_female", "NA_male"), ages, tuple(range(first, first + step * count, step)), last_age, step)
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    deaths, exposure = (torch.from_numpy(random.integers(low, 10**7, grid.shape) / 100) for low in (0, 1))
    recorded = torch.ones(grid.shape, dtype=torch.bool)
    recorded[:, 1, 1] = draw(st.booleans()) or count == 2 or len(ages) == 2
    return MortalityData(grid, deaths, exposure, recorded)


def matrices(data):
    for row, name in enumerate(data.populations):
        for kind, values in (("Deaths", data.deaths), ("Exposures", data.exposure)):
            cells = values[row].masked_fill(~data.recorded[row], torch.nan).numpy()
            yield f"{name}_{kind}", pd.DataFrame(cells, data.grid.age_labels, data.grid.year_labels)


def write(layout, data, folder):
    long = data.to_frame().sample(frac=1, random_state=0)
    if layout == "hmd":
        write_hmd(folder, data, "NA")
    elif layout == "hmd folders":
        write_hmd(folder, data, "NA", "{country}/STATS/{kind}_1x1.txt", title="")
    elif layout == "hmd zip":
        with zipfile.ZipFile(folder / "bulk.zip", "w") as archive:
            for file in write_hmd(folder / "files", data, "NA").iterdir():
                archive.write(file, f"bulk/{file.name}")
                archive.writestr(f"__MACOSX/bulk/._{file.name}", b"\0\5\26")
        return folder / "bulk.zip"
    elif layout == "two zips":
        for file in list(write_hmd(folder, data, "NA").iterdir()):
            with zipfile.ZipFile(folder / f"{file.stem}.zip", "w") as archive:
                archive.write(file, f"bulk/{file.name}")
        next(folder.glob("*Exposures*.txt")).unlink()  # the deaths stay unpacked beside their zip
    elif layout == "csv":
        long.to_csv(folder / "long.csv")
    elif layout == "european csv":
        long.rename(columns=str.upper).to_csv(folder / "long.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    elif layout == "parquet":
        long.to_parquet(folder / "long.parquet")
    elif layout == "excel":
        long.to_excel(folder / "long.xlsx", index=False, startrow=2, startcol=1)
    elif layout == "sheets":
        with pd.ExcelWriter(folder / "data.xlsx") as book:
            for name, matrix in matrices(data):
                matrix.to_excel(book, sheet_name=name)
        return (folder / "data.xlsx").rename(folder / "NA.xlsx")
    else:
        for name, matrix in matrices(data):
            (matrix.T if layout == "years down" else matrix).to_csv(folder / f"{name}.tsv", sep="\t", na_rep=":")
    return folder


@pytest.mark.parametrize(
    "layout",
    "hmd, hmd folders, hmd zip, two zips, csv, european csv, parquet, excel, sheets, ages down, years down".split(", "),
)
@settings(max_examples=6)
@given(data=tables())
def test_every_layout_round_trips(tmp_path_factory, layout, data):
    same(mortorch.read(write(layout, data, tmp_path_factory.mktemp("layout"))), data)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16-be"),
        (CLEAN, "cp1252"),
        ("Deaths, by age\n\n" + CLEAN.replace(",", " , ").replace("\n", "\n,,\n") + "Source: an office\n", "utf-8"),
        (
            "Country;Year;Age;Dx;Ex\nZürich;1914+;<1;1.200,5;30.000\n"
            "Zürich;1914;1 to 4 years;7;1.234.567,25\nZürich;1914;5 and over;:;NA\nZürich;1914;Total;1.207,5;9\n",
            "utf-8",
        ),
        (
            'sep=,\ncountry,year,age,deaths,exposure\nZürich,1914-,1-4,7,"1,234,567.25"\n'
            "Zürich,1914,0,1 200.5,30'000\nZürich,1914,5+,.,.\nTotal,,,5,5\n",
            "utf-8",
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    clean = read_text(tmp_path, CLEAN)
    assert (clean.populations, clean.grid.age_labels, clean.exposure.sum()) == (
        ("Zürich",),
        ("0", "1-4", "5+"),
        1264567.25,
    )
    same(read_text(tmp_path, text, encoding=encoding), clean)


@pytest.mark.parametrize(
    ("label", "span"),
    [
        ("0 to 4 years", (0, 4)),
        ("<1", (0, 0)),
        ("95+", (95, OPEN)),
        ("Y_GE85", (85, OPEN)),
        ("Y5-9", (5, 9)),
        ("Under 5", (0, 4)),
        (7.0, (7, 7)),
        ("7.5", None),
        ("4-Jan", None),
        ("-3", None),
        (True, None),
    ],
)
def test_age_labels(label, span):
    assert parse_age(label) == span


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year;age;deaths;exposure\n2000;0;1.234;5.000\n", r"row 2: '1.234' in column deaths is ambiguous"),
        ("year;age;deaths;exposure\n2000;0;1,5;50.25\n", r"row 2: '50.25'.*decimal mark"),
        ("year,age,deaths,exposure\n2000,0,1,9\n2000,1,1,5,9\n", "row 3: more fields than the header"),
        (
            "year,age,deaths,exposure,flag\n"
            + "".join(f"2000,{age},1,9,a\n" for age in range(20)) * 1
            + "2000,0,2,9,b\n",
            "row 22: deaths of .* also given in .*row 2",
        ),
        ("year,age,deaths,exposure\n2000,0,-1,9\n", "row 2: -1 in column deaths is negative"),
        ("year,age,deaths,exposure\n2000,0,1,9\n2000,1,3,0\n", "row 3: .*age 1, year 2000 has deaths but no exposure"),
        ("year,age,deaths,exposure\n2000,0,1,9\n20190,0,1,9\n", "row 3: '20190' is not a year"),
        ("year,age,deaths,exposure\n2000,0-9,1,9\n2000,5,1,9\n", "row 3: ages 5 overlap 0-9"),
        ("year,age,sex,deaths,exposure\n2000,0,1,1,9\n", "row 2: '1' is not female, male or total"),
        ("year,age,deaths,dx,exposure\n2000,0,1,1,9\n", "could each be deaths"),
        ("Testland, Deaths (cohort 1x1)\nYear,Age,Female,Male\n2000,0,1,9\n", "birth cohort"),
        ("Population size\nYear,Age,Female,Male\n2000,0,1,9\n", "population counts"),
        ("age,2000,20190\n0,1,2\n", "the header '20190'"),
        ("year,age,lx\n2000,0,0.1\n", "none of the columns"),
        ("year,age,deaths,exposure\n", "no rows"),
        ("a,b\nx,y\n", "no header names an age and a year"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, text, message):
    with pytest.raises(MortorchError, match=rf"table\.csv.*{message}"):
        read_text(tmp_path, text)


def test_an_option_settles_an_ambiguous_number(tmp_path):
    text = "year;age;deaths;exposure\n2000;0;1.234;5.000\n"
    assert [read_text(tmp_path, text, decimal=mark).deaths.item() for mark in ".,"] == [1.234, 1234]


def test_mapped_columns_further_keys_and_initial_exposures():
    frame = pd.DataFrame(
        {
            "Kommune": ["NO"] * 4 + ["Total"] * 2,
            "income": ["low", "low", "high", "high", "low", "low"],
            "Aar": 2000,
            "Alder": [0, 1] * 3,
            "Dode": 2.0,
            "N": 101.0,
        }
    )
    with pytest.warns(MortorchWarning, match="Total_low looks like a total"):
        data = mortorch.read(frame, columns={"year": "aar", "age": "Alder", "deaths": "Dode", "initial_exposure": "N"})
    assert data.populations == ("NO_high", "NO_low")
    close(data.exposure, 100)


def test_a_missing_age_or_year_is_masked_and_deaths_without_a_match_are_reported(tmp_path):
    rows = [f"{year},{age},1,9" for year in (2000, 2003) for age in (60, 61, 62, 64)]
    with pytest.warns(MortorchWarning, match="row 10: .*deaths but no exposure"):
        data = read_text(tmp_path, "\n".join(["year,age,deaths,exposure", *rows, "2001,60,5,"]))
    assert (data.grid.shape, data.mask.sum()) == ((1, 5, 4), 8)


def test_a_matrix_as_a_data_frame_or_as_r_writes_it(tmp_path):
    frame = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], [60, 61], [2000, 2001])
    close(mortorch.read(frame, quantity="rate").rates[0], frame.to_numpy())
    close(read_text(tmp_path, '"X2000" "X2001"\n"60" 0.1 0.2\n"61" 0.3 0.4\n', "mx.txt").rates[0], frame.to_numpy())


def test_initial_exposures_of_stmomo_become_central(tmp_path):
    stmomo = {
        "Dxt": np.full((2, 3), 4.0),
        "Ext": np.full((2, 3), 100.0),
        "ages": np.array([60, 61]),
        "years": np.arange(2000, 2003),
    }
    rdata.write_rds(tmp_path / "data.rds", stmomo | {"type": "initial", "series": "male", "label": "Testland"})
    data = mortorch.read(tmp_path / "data.rds")
    assert data.populations == ("Testland_male",)
    close(data.exposure, 98)


@pytest.mark.parametrize("name", ["a.xlsx", "a.zip", "a.parquet", "a.rda"])
def test_a_damaged_file_is_named(tmp_path, name):
    with pytest.raises(MortorchError, match=f"{name} is damaged"):
        read_text(tmp_path, "not what it claims to be", name)


def test_limits_come_before_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Deaths_1x1.txt", "0" * 2000)
    (tmp_path / "big.rda").write_bytes(gzip.compress(b"0" * 2000))
    for name in ("big.zip", "big.rda"):
        with pytest.raises(MortorchError, match="unpacked size"):
            mortorch.read(tmp_path / name)
    corners = pd.DataFrame(
        {"country": np.repeat(range(300), 3), "age": [0, 1, 150] * 300, "year": [1000, 2500, 2500] * 300, "rate": 0.1}
    )
    with pytest.raises(MortorchError, match="number of cells"):
        mortorch.read(corners, columns={"population": ["country"]})


def test_a_description_finds_what_was_planted(small):
    deaths = small.deaths.clone()
    deaths[0, 3, 10] *= 10
    deaths[1, :, 20], deaths[2, 0, 0] = deaths[1, :, 19], 0
    populations, suspicious = mortorch.describe(replace(small, deaths=deaths).masked(torch.arange(30) % 29 == 5))
    assert (populations.missing.tolist(), populations.no_deaths.tolist(), populations.suspicious.tolist()) == (
        [15] * 4,
        [0, 0, 1, 0],
        [1, 15, 0, 0],
    )
    assert suspicious.iloc[0][["age", "year"]].tolist() == [63, 1990]


def test_a_matrix_may_end_with_its_ages(tmp_path):
    data = read_text(tmp_path, "2011,2010,Age\n0.2,0.1,60\n0.4,0.3,61\n", "rates.csv")
    close(data.rates[0], [[0.1, 0.2], [0.3, 0.4]])


def test_a_total_row_may_sum_the_ages_too(tmp_path):
    same(read_text(tmp_path, CLEAN + "Total,,6,1207.5,1264567.25\n"), read_text(tmp_path, CLEAN))
    with pytest.raises(MortorchError, match="row 3: an empty cell is not a year"):
        read_text(tmp_path, "country,sex,year,age,deaths,exposure\nA,total,2000,0,1,9\nA,total,,1,1,9\n")


def test_a_point_in_a_text_cell_is_ambiguous(tmp_path):
    table = pd.DataFrame({"year": 2000, "age": [60, 61], "deaths": ["1.740", "1.802"], "exposure": 90000})
    table.to_excel(tmp_path / "book.xlsx", index=False)
    with pytest.raises(MortorchError, match=r"row 2: '1\.740' in column deaths is ambiguous"):
        mortorch.read(tmp_path / "book.xlsx")
    assert mortorch.read(tmp_path / "book.xlsx", decimal=",").deaths.sum() == 3542
