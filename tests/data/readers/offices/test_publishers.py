"""Agreement with what the UN, Eurostat, the CDC and Statistics Canada say of their files. All numbers are invented."""

import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("error::mortorch.MortorchWarning")


def notes(data):
    return "\n".join(data.reading.notes)


def eurostat(path, code, places, **more):
    rows = [
        {"DATAFLOW": f"ESTAT:{code}(1.0)", "sex": "M", "age": f"Y{age}", "geo": geo, "TIME_PERIOD": year, **more}
        | {"OBS_VALUE": (9000 if "JAN" in code else 2 * age) + 7 * number**2}
        for number, geo in enumerate(places)
        for age in (66, 67)
        for year in (2011, 2012, 2013)[: 2 + ("JAN" in code)]
    ]
    pd.DataFrame(rows).to_csv(path, index=False)


@pytest.mark.parametrize(
    ("kept", "left_out"),
    [
        (["ES", "PT"], ["EA12", "EA20", "EEA30_2007", "EEA31", "EFTA", "EU27_2020", "EU28"]),
        (["DE", "FR"], ["DE_TOT", "FX"]),
        (["DE_TOT", "EE", "FX"], []),
        (["ES", "ITC", "PT11"], ["ES1", "ES11", "ES111", "ITC4"]),
        (["EFTA", "EU28"], []),
        (["France", "Spain"], ["Euro area - 19 countries  (2015-2022)", "Metropolitan France"]),
    ],
)
def test_eurostat_counts_nobody_twice(tmp_path, kept, left_out):
    eurostat(tmp_path / "a.csv", "DEMO_R_MAGEC", kept + left_out)
    eurostat(tmp_path / "b.csv", "DEMO_R_D2JAN", kept + left_out)
    data = mortorch.read(tmp_path, years=(2011, 2012))
    assert data.populations == tuple(f"{name}_male" for name in kept)
    assert ("left out" in notes(data)) == bool(left_out)
    for name in left_out[-1:]:
        assert mortorch.read(tmp_path, [name, kept[0]]).populations == (f"{name}_male", f"{kept[0]}_male")


def test_codes_of_ones_own_are_no_regions_but_the_world_is_an_aggregate():
    names = ["EA12", "US", "US1", "USA", "World"]
    rows = [(name, 2001, 60, 90 + 7 * number**2, 9000) for number, name in enumerate(names)]
    data = mortorch.read(pd.DataFrame(rows, columns=["country", "year", "age", "deaths", "exposure"]))
    assert data.populations == tuple(names[:-1])


@pytest.mark.parametrize(("code", "more"), [("DEMO_MAGER", {}), ("DEMO_MAGEC", {"agedef": "REACH"})])
def test_ages_reached_are_not_paired_with_completed_ones_in_silence(tmp_path, code, more):
    eurostat(tmp_path / "deaths.csv", code, ["PT"], **more)
    eurostat(tmp_path / "people.csv", "DEMO_PJAN", ["PT"])
    with pytest.warns(MortorchWarning, match="deaths.csv counts deaths by the age reached.*demo_magec"):
        mortorch.read(tmp_path)


def un(path, prefix, years, places=((620, "Country/Area", "Aland"),), middle=0.5, variants=("Medium",)):
    rows = [
        {"LocID": code, "LocTypeName": kind, "Location": name, "Variant": variant, "Time": year}
        | {"MidPeriod": year + middle, "AgeGrp": age}
        | dict.fromkeys([f"{prefix}Male", f"{prefix}Female"], size * (0.5 if prefix == "Death" else year - 2000))
        for number, (code, kind, name) in enumerate(places)
        for size, variant in enumerate(variants, 1 + 2 * number**2)
        for year in years
        for age in (74, 75)
    ]
    pd.DataFrame(rows).to_csv(path, index=False)


@pytest.mark.parametrize(
    ("name", "middle", "exposure"),
    [
        ("WPP2024_Population1JanuaryByAge5GroupSex_Medium", 0, 22_500),
        ("WPP2024_PopulationBySingleAgeSex_Medium", 0.5, 22_000),
        ("WPP2024_PopulationBySingleAgeSex_Medium", 0, 22_000),
        ("WPP2024 people", 0.5, 22_000),
    ],
)
def test_the_un_counts_on_1_january_or_1_july(tmp_path, name, middle, exposure):
    un(tmp_path / "WPP2024_Deaths.csv", "Death", [2022, 2023])
    un(tmp_path / f"{name}.csv", "Pop", [2022, 2023, 2024], middle=middle)
    data = mortorch.read(tmp_path, years=(2022, 2023))
    close(data.exposure[:, :, 0], exposure)
    close(data.deaths, 500)


def test_a_renamed_un_file_with_whole_middles_is_doubted(tmp_path):
    un(tmp_path / "a.csv", "Death", [2022, 2023])
    un(tmp_path / "b.csv", "Pop", [2021, 2022, 2023], middle=0)
    with pytest.warns(MortorchWarning, match="b.csv: its MidPeriod is a whole year"):
        close(mortorch.read(tmp_path, years=(2022, 2022)).exposure, 22_500)
    close(mortorch.read(tmp_path, quantity="population_mid", years=(2022, 2022)).exposure, 22_000)


@pytest.mark.parametrize(("revision", "first"), [(2019, 2020), (2022, 2022), (2024, 2024)])
def test_the_first_projected_year_is_that_of_the_revision(tmp_path, revision, first):
    for prefix in ("Death", "Pop"):
        un(tmp_path / f"WPP{revision}_{prefix}.csv", prefix, range(2018, 2026))
    mortorch.read(tmp_path, years=(2018, first - 1))
    with pytest.warns(MortorchWarning, match=f"from {first} on, .* projections"):
        mortorch.read(tmp_path, years=(2018, first))


def test_the_uns_aggregates_and_other_variants_are_left_out(tmp_path):
    places = [(620, "Country/Area", "Aland"), (900, "World", "World"), (5507, None, "A bank's region")]
    for prefix in ("Death", "Pop"):
        un(tmp_path / f"{prefix}.csv", prefix, [2019, 2020], places, variants=("High", "Medium"))
    data = mortorch.read(tmp_path)
    assert data.populations == ("Aland_female", "Aland_male")
    assert "not High" in notes(data)
    close(data.deaths, 1000)
    assert mortorch.read(tmp_path, "World").populations == ("World_female", "World_male")
    both = mortorch.read(tmp_path, sexes="male", columns={"population": ["Location", "Variant"]})
    assert both.populations == ("Aland_High_male", "Aland_Medium_male")


def marked(labels, last_deaths=50):
    rows = [
        (label, int(label[:4]), age, last_deaths if label == labels[-1] else 100, 9000)
        for label in labels
        for age in (61, 62)
    ]
    return pd.DataFrame(rows, columns=["Year", "Year Code", "Age", "Deaths", "Exposure"])


@pytest.mark.parametrize("columns", [None, {"year": "Year Code"}])
@pytest.mark.parametrize(
    "labels",
    [
        ["2016 ", "2017 (provisional)", "2018 (provisional and partial)"],
        ["2016", "2017 [vorläufig]", "2018 (unvollständig)"],
        ["2016", "2017p", "2018 (year to date)"],
    ],
)
def test_a_provisional_year_is_kept_and_a_partial_one_left_out(labels, columns):
    data = mortorch.read(marked(labels), columns=columns)
    assert data.years == (2016, 2017)
    assert "2017 is marked" in data.reading.notes[0]
    assert "left out" in data.reading.notes[1]
    assert not mortorch.read(marked(labels), columns=columns, years=(2016, 2016)).reading.notes


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(
    ("deaths", "years", "said"), [(45, (2016, 2017), "only 45%"), (97, (2016, 2017, 2018), "not und")]
)
def test_the_numbers_decide_on_an_unknown_mark(as_matrix, deaths, years, said):
    table = marked(["2016", "2017", "2018 (tammi-kesä)"], deaths)
    if as_matrix:
        table = (table.pivot(index="Age", columns="Year", values="Deaths") / 9000).reset_index()
    with pytest.warns(MortorchWarning, match=said):
        assert mortorch.read(table, quantity="rate" if as_matrix else None).years == years


def test_marks_in_the_header_or_the_first_column_of_a_matrix(tmp_path):
    rates = pd.DataFrame({"2016 (p)": 0.01, "2017 (p)": 0.01, "2018 (partial)": 0.004}, pd.Index([61, 62], name="age"))
    for table in (rates, rates.T.rename_axis("year")):
        table.to_csv(tmp_path / "mx.csv")
        assert mortorch.read(tmp_path).years == (2016, 2017)


def test_a_table_of_a_partial_year_alone_is_refused():
    with pytest.raises(MortorchError, match="only a part of a year"):
        mortorch.read(marked(["2018 (partial)"]))


def canada(path, dimensions, cells, unit, scalar="units"):
    rows = [
        {"REF_DATE": year, "GEO": geo, "DGUID": f"2021A{len(geo)}", **dict(zip(dimensions, labels, strict=True))}
        | {"UOM": unit, "UOM_ID": 249, "SCALAR_FACTOR": scalar, "SCALAR_ID": 3 * (scalar != "units")}
        | {"VECTOR": f"v{number}", "COORDINATE": f"1.{number}", "VALUE": value, "STATUS": ".." * (value is None)}
        | {"SYMBOL": "", "TERMINATED": "", "DECIMALS": 0}
        for number, (geo, *labels, values) in enumerate(cells)
        for year, value in zip((2000, 2001), values, strict=True)
    ]
    pd.DataFrame(rows).to_csv(path, index=False, encoding="utf-8-sig")


def test_statistics_canada_as_downloaded(tmp_path):
    deaths = {"all ages": 999, "88 to 89 years": 600, "90 years and over": 1100, "not stated": 0}
    cells = [
        (f"{geo}, place of residence", f"Age at time of death, {age}", sex, "Number of deaths", [size * count] * 2)
        for geo, size in (("Canada", 9), ("Yukon", 1))
        for sex in ("Both sexes", "Males", "Females")
        for age, count in deaths.items()
    ]
    canada(tmp_path / "13100710.csv", ["Age at time of death", "Sex", "Characteristics"], cells, "Number")
    people = {"All ages": [99, 99], "65 years and over": [70, 70], "88 years": [3, 3], "89 years": [2, 2]}
    people |= {"88 to 89 years": [5, 5], "90 years and over": [6, 6], "90 years": [None, 2], "Median age": [40, 41]}
    people |= {"91 years and over": [None, 4]}
    cells = [
        (geo, sex, age, counts)
        for geo in ("Canada", "Yukon")
        for sex in ("Total - gender", "Men+", "Women+")
        for age, counts in people.items()
    ]
    canada(tmp_path / "17100005.csv", ["Gender", "Age group"], cells, "Persons", "thousands")
    data = mortorch.read(tmp_path)
    assert (data.populations, data.grid.age_labels) == (("Yukon_female", "Yukon_male"), ("88-89", "90+"))
    close(data.deaths[1], [[600, 600], [1100, 1100]])
    close(data.exposure[1], [[5000, 5000], [6000, 6000]])


def test_a_life_table_of_statistics_canada(tmp_path):
    elements = {"Deaths in the table (dx)": 900, "Chance to die (qx)": 0.01, "Its margin (m.e.(qx))": 0.001}
    cells = [
        ("Canada", f"{age} years", "Males", name, [value] * 2) for age in (64, 65) for name, value in elements.items()
    ]
    canada(tmp_path / "13100837.csv", ["Age group", "Sex", "Element"], cells, "Number")
    expected = mortorch.read(pd.DataFrame({"year": 2000, "age": [64, 65], "qx": 0.01})).rates
    close(mortorch.read(tmp_path).rates[:, :, :1], expected)
