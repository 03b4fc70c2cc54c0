"""Every sample of a real layout, with totals taken from the files by other means."""

import io
import zipfile

import pandas as pd
import pytest
import rdata

import mortorch
from mortorch import MortorchError
from tests.helpers import close


@pytest.fixture
def layouts(real_data):
    return real_data / "layouts"


def column_sum(text, column):
    lines = text.splitlines()
    header = next(i for i, line in enumerate(lines) if "Year" in line)
    return pd.read_csv(io.StringIO("\n".join(lines[header:])), sep=r"\s+", na_values=".")[column].sum()


@pytest.mark.parametrize(
    ("name", "population", "column", "ages"),
    [
        ("hmd_5x1/CAN.Mx_5x1.txt", "CAN_male", "Male", 24),
        ("hmd_5x1/DEUTNP_Mx_5x1.txt", "DEUTNP_female", "Female", 24),
        ("hmd_5x1/KOR_Mx_5x1.txt", "KOR_male", "Male", 24),
        ("hmd_other/EST.Mx_1x1.txt", "EST_female", "Female", 111),
        ("hmd_other/USA.mltper_1x1.txt", "USA_male", "mx", 111),
    ],
)
def test_rates(layouts, name, population, column, ages):
    data = mortorch.read(layouts / name).select([population])
    assert (data.has_exposure, len(data.ages)) == (False, ages)
    assert data.rates.sum() == pytest.approx(column_sum((layouts / name).read_text(), column))


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("hmd_other/DNK.cMx_1x1.txt", "birth cohort"),
        ("hmd_other/RUS.Population.txt", "population counts"),
        ("hmd_5x1/CAN.Deaths_5x1.txt", "neither exposures nor rates"),
    ],
)
def test_refusals(layouts, name, reason):
    with pytest.raises(MortorchError, match=reason):
        mortorch.read(layouts / name)


def test_deaths_and_rates_give_the_exposures(layouts, hmd):
    ours = mortorch.read(layouts / "hmd_5x1", "CAN", years=(1950, 2000))
    assert ours.select(ages=(0, 99)).mask.all()
    theirs = hmd.select(countries=["CAN"], years=(1950, 2000)).group_ages(ours.ages)
    close(ours.exposure[:, :18] / theirs.exposure[:, :18], 1, 0.02)


def test_files_without_a_title(layouts):
    data = mortorch.read(layouts / "hmd_title_stripped", sexes="female")
    for values, name in ((data.deaths, "Deaths"), (data.exposure, "Exposures")):
        assert values.sum() == pytest.approx(
            column_sum((layouts / f"hmd_title_stripped/{name}_1x1.txt").read_text(), "Female")
        )


@pytest.mark.parametrize("release", ["20240226", "20250925"])
def test_bulk_downloads(layouts, release):
    path = layouts / f"hmd_bulk_zip/hmd_statistics_{release}_subset.zip"
    with zipfile.ZipFile(path) as archive:
        texts = [
            archive.read(name).decode()
            for name in archive.namelist()
            if name.endswith("mltper_1x1.txt") and "MACOSX" not in name
        ]
    data = mortorch.read(path, sexes="male")
    assert "AUS_male" in data.populations
    assert data.rates.sum() == pytest.approx(sum(column_sum(text, "mx") for text in texts))


def test_the_swiss_tutorials_lee_carter(layouts):
    data = mortorch.read(layouts / "long_csv/CHE_mort.csv")
    assert data.rates.sum() == pytest.approx(pd.read_csv(layouts / "long_csv/CHE_mort.csv", sep=";").mx.sum())
    forecast = mortorch.fit(mortorch.models.LeeCarter("svd"), data.select(years=(1950, 1999))).forecast(17)
    assert mortorch.score_by(forecast, data, "population").mse.tolist() == pytest.approx(
        [0.6045e-4, 1.8152e-4], abs=5e-9
    )


def test_matrices(layouts):
    data = mortorch.read(layouts / "wide_csv")
    assert data.populations == ("VNM_male",)
    rates = mortorch.read(layouts / "wide_csv/VNM_mx_male.csv").rates
    for values, name in ((data.deaths, "Dxt"), (data.exposure, "Ext"), (rates, "mx")):
        close(values[0], pd.read_csv(layouts / f"wide_csv/VNM_{name}_male.csv", index_col=0).to_numpy())


def test_the_workbook_agrees_with_the_text_files(layouts, hmd):
    book = mortorch.read(layouts / "xlsx/Luxemburg_HMD_data.xlsx")
    assert book.grid.age_labels[-1] == "110+"
    assert book.deaths[1].sum() == pytest.approx(
        pd.read_excel(layouts / "xlsx/Luxemburg_HMD_data.xlsx", "Deaths").Male.sum()
    )
    ours, theirs = (source.select(years=(1960, 2010)) for source in (book, hmd.select(countries=["LUX"])))
    close(ours.deaths.sum(1) / theirs.deaths.sum(1), 1, 1e-3)
    close(ours.exposure.sum(1) / theirs.exposure.sum(1), 1, 5e-3)


@pytest.mark.filterwarnings("ignore")
def test_r_objects(layouts, hmd):
    england = mortorch.read(layouts / "r_objects/EWMaleData.rda")
    assert (england.populations, england.grid.shape) == (("England and Wales_male",), (1, 101, 51))
    close(england.exposure[0], rdata.read_rda(layouts / "r_objects/EWMaleData.rda")["EWMaleData"]["Ext"].values)
    france = mortorch.read(layouts / "r_objects/france.rda", years=(1950, 2000))
    assert france.populations == ("FRATNP_female", "FRATNP_male")
    close(france.deaths.sum(1) / hmd.select(countries=["FRATNP"], years=(1950, 2000)).deaths.sum(1), 1, 2e-3)
