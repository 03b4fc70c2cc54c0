"""The files of statistical offices: small ones of our own making, and real ones against a plain parse."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from tests.helpers import close

DEATHS = {
    "Y_LT1": ["41", "40"],
    "Y1": ["5 p", "3"],
    "Y2": [": ", "2"],
    "Y_OPEN": ["7002", "7100 ep"],
    "UNK": ["0", "1"],
}
PEOPLE = {"Y_LT1": [8000, 8100, 8300], "Y1": [8200] * 3, "Y2": [8400] * 3, "Y_OPEN": [700_000] * 3, "TOTAL": [1] * 3}


def eurostat(code, table, layout):
    years = range(2011, 2011 + len(table["Y1"]))
    if layout == "tsv":
        rows = [f"A,NR,M,{age},PT\t" + "\t".join(map(str, cells)) for age, cells in table.items()]
        return "\n".join(["freq,unit,sex,age,geo\\TIME_PERIOD\t" + " \t".join(map(str, years)), *rows])
    sex, geo = ("M:Males", "PT:Portugal") if layout == "labelled" else ("M", "PT")
    rows = [
        f"ESTAT:{code.upper()}(1.0),01/02/25 11:00:00,A,NR,{sex},{age},{geo},{year},{value.strip(':')},{flag},"
        for age, cells in table.items()
        for year, (value, _, flag) in zip(years, (str(cell).partition(" ") for cell in cells), strict=True)
    ]
    return "\n".join(["DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG,CONF_STATUS", *rows])


@pytest.mark.parametrize("layout", ["tsv", "sdmx", "labelled"])
def test_eurostat_with_flags_and_an_open_age_that_moves(tmp_path, layout):
    for number, (code, table) in enumerate({"demo_magec": DEATHS, "demo_pjan": PEOPLE}.items()):
        name = f"estat_{code}.tsv.gz" if layout == "tsv" else f"download{number}.csv.gz"
        (tmp_path / name).write_bytes(gzip.compress(eurostat(code, table, layout).encode()))
    data = mortorch.read(tmp_path)
    assert (data.populations, data.grid.age_labels, data.years) == (("PT_male",), ("0", "1", "2+"), (2011, 2012))
    close(data.deaths[0], [[41, 40], [5, 3], [7002, 7102]])
    close(data.exposure[0], [[8050, 8200], [8200, 8200], [708_400, 708_400]])
    assert any("flags ep, p" in note for note in data.reading.notes)


def test_a_eurostat_life_table_gives_its_rates(tmp_path):
    values = {"DEATHRATE": 0.011, "PROBDEATH": 0.0109, "LIFEXP": 20.5}
    rows = [f"A,{name},F,Y{age},PT\t{value} \t{value} " for name, value in values.items() for age in (65, 66)]
    (tmp_path / "t.tsv").write_text("\n".join(["freq,indic_de,sex,age,geo\\TIME_PERIOD\t2011 \t2012 ", *rows]))
    close(mortorch.read(tmp_path).rates, 0.011)


def test_cdc_wonder_with_suppressed_cells_totals_and_long_notes(tmp_path):
    header = '"Notes"\t"Year"\t"Year Code"\t"Sex"\t"Sex Code"\t"Ten-Year Age Groups"\tDeaths\tPopulation\tCrude Rate'
    cells = [(2001, "65-74", 200, "2000.0"), (2001, "75-84", 15, "Unreliable")]
    cells += [(2002, "65-74", "Suppressed", "Suppressed"), (2002, "75-84", 500, "5000.0")]
    rows = [
        f'\t"{year}"\t"{year}"\t"Male"\t"M"\t"{age} years"\t{dead}\t10000\t{rate}' for year, age, dead, rate in cells
    ]
    notes = [
        '"Total"\t"2001"\t"2001"\t\t\t\t215\t20000\t1.0',
        '"---"',
        *['"A note; and more, 85+ years"'] * 30,
        '"---"',
    ]
    (tmp_path / "export.txt").write_text("\n".join([header, *rows, *notes]))
    with pytest.warns(MortorchWarning, match="'Suppressed' count as missing"):
        data = mortorch.read(tmp_path)
    assert (data.grid.sexes, data.mask[0].tolist()) == (("male",), [[True, False], [True, True]])
    close(data.rates[0], [[0.02, 0], [0.0015, 0.05]])


def test_periods_that_share_their_ends(tmp_path):
    (tmp_path / "mx.csv").write_text("age,1980-1985,1985-1990\n70,0.04,0.035\n75,0.07,0.06\n80,0.1,0.09\n")
    assert mortorch.read(tmp_path).grid.year_labels == ("1980-1984", "1985-1989")


def test_destatis_with_dashes_dates_and_no_names_in_its_header(tmp_path):
    ages = ["unter 1 Jahr", "1-Jährige", "2 Jahre und mehr"]
    tables = {
        "12613-0003": ("Gestorbene", "2011;2012", ["20;22", "-;3", "800;810"]),
        "12411-0006": (
            "Bevölkerung",
            "31.12.2010;31.12.2011;31.12.2012",
            ["6000;6200;6200"] * 2 + ["70000;70000;70000"],
        ),
    }
    for number, (what, years, values) in tables.items():
        rows = [f"männlich;{age};{value}" for age, value in zip(ages, values, strict=True)]
        lines = [
            f"GENESIS-Tabelle: {number}",
            f"{what}: Hessen, Altersjahre;;",
            f";;{years}",
            *rows,
            "______",
            "Stand: 2013",
        ]
        (tmp_path / f"{number}_$F.csv").write_text("\n".join(lines), encoding="utf-8")
    data = mortorch.read(tmp_path)
    assert data.populations == ("Hessen_male",)
    close(data.deaths[0], [[20, 22], [0, 3], [800, 810]])
    close(data.exposure[0, 0], [6100, 6200])


@pytest.fixture
def layouts(real_data):
    return real_data / "layouts"


def test_real_cdc_wonder(layouts):
    path = layouts / "cdc_wonder/us_annual_deaths.txt"
    plain = pd.read_csv(io.StringIO(path.read_text().partition('"---"')[0]), sep="\t")
    plain = plain[plain["Population"] != "Not Applicable"].astype({"Population": float, "Single-Year Ages Code": int})
    data = mortorch.read(path)
    for values, column in ((data.deaths, "Deaths"), (data.exposure, "Population")):
        expected = plain.pivot(index=["Gender", "Single-Year Ages Code"], columns="Year", values=column)
        close(values.flatten(0, 1), expected.to_numpy(float, copy=True))
    counties, plain = mortorch.read(layouts / "cdc_wonder/CA.csv"), pd.read_csv(layouts / "cdc_wonder/CA.csv")
    plain = plain[plain["Age Group"] != "Not Stated"].astype({"Population": float}).groupby("County")
    assert list(counties.populations) == list(plain.groups)
    close(counties.deaths.sum((1, 2)), plain["Deaths"].sum().tolist())
    close(counties.exposure.sum((1, 2)), plain["Population"].sum().tolist())


def test_real_un_rates(layouts):
    plain = pd.read_csv(layouts / "un_wpp/mxF.txt", sep="\t")
    with pytest.warns(MortorchWarning, match="from about 2020 on.*projections"):
        data = mortorch.read(layouts / "un_wpp/mxF.txt")
    assert (len(data.populations), data.grid.age_labels[-1], data.years[0]) == (201, "100+", 1950)
    close(data.select(["Kenya_female"]).rates[0], plain[plain["name"] == "Kenya"].iloc[:, 3:].to_numpy(copy=True))
    assert not mortorch.read(layouts / "un_wpp", "Kenya", years=(1950, 2019)).reading.notes


def test_real_statistics_sweden(layouts):
    data = mortorch.read(layouts / "scb")
    for values, code in ((data.deaths, "D9"), (data.exposure, "A5")):
        plain = pd.read_csv(next((layouts / "scb").glob(f"*{code}*")), skiprows=2)
        years = list(map(str, range(2006, 2021)))
        close(values, np.stack([plain[plain["sex"] == sex][years] for sex in ("women", "men")]))


def test_real_destatis(layouts):
    def numbers(code, start):
        lines = next((layouts / "destatis").glob(f"{code}*")).read_text("latin-1").splitlines()
        rows = [line.removeprefix(start).split(";") for line in lines if line.startswith(start)]
        return np.array(
            [
                [float(cell.replace("-", "0")) for cell in row[1:]]
                for row in rows
                if "Jahr" in row[0][-15:] or "hrige" in row[0]
                if row[1:] and row[1]
            ]
        )

    deaths, people = numbers("12613", "Insgesamt;")[:, 1971 - 1956 :], numbers("12411", "")
    data = mortorch.read(layouts / "destatis")
    assert (data.populations, data.years[0], data.grid.age_labels[-1]) == (("Deutschland_total",), 1971, "85+")
    close(data.deaths[0], np.vstack([deaths[:85], deaths[85:].sum(0)]))
    close(data.exposure[0], (people[:, 1:] + people[:, :-1]) / 2)
    with pytest.raises(MortorchError, match="no exposures by sex"):
        mortorch.read(layouts / "destatis", sexes="male")
