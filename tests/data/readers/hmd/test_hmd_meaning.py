"""What HMD files are taken for, whatever they are called and however they are packed."""

import bz2
import gzip
import lzma

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch._utils import limits
from mortorch.data import Reading
from mortorch.training.storage.checkpoint import fingerprint
from tests.helpers import close, write_hmd

LOGIN = "\n<!-- sign in -->\n<HTML><body>Please log in</body></HTML>"


def life_table(title):
    rows = [f"{year} {age} 0.0{age - 59} 0.5 0.5" for year in (2000, 2001) for age in (60, 61)]
    return "\n".join([title, "", "Year Age mx qx ax", *rows])


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz"), (gzip, "")])
def test_packed_files_give_the_same_data(small, tmp_path, packer, suffix):
    plain = mortorch.read(write_hmd(tmp_path, small))
    for file in list(tmp_path.iterdir()):
        file.with_name(file.name + suffix).write_bytes(packer.compress(file.read_bytes()))
    if suffix:  # the exposures stay beside their packed copy
        (tmp_path / "XYZ.Deaths_1x1.txt").unlink()
    assert fingerprint(mortorch.read(tmp_path)) == fingerprint(plain)


def test_a_packed_file_is_refused_if_too_large_or_cut_off(tmp_path, monkeypatch):
    packed = gzip.compress(b"age,year,rate\n" + b"60,2000,0.01\n" * 1000)
    (tmp_path / "cut.csv.gz").write_bytes(packed[:-20])
    with pytest.raises(MortorchError, match=r"cut\.csv\.gz cannot be read"):
        mortorch.read(tmp_path / "cut.csv.gz")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 5000)
    (tmp_path / "big.csv.gz").write_bytes(packed)
    with pytest.raises(MortorchError, match="unpacked size"):
        mortorch.read(tmp_path / "big.csv.gz")


@pytest.mark.parametrize("name", ["Mx_1x1.txt", "table.csv", "all.zip", "book.xlsx", "object.rds"])
def test_a_login_page_is_recognised(tmp_path, name):
    (tmp_path / name).write_text(LOGIN)
    with pytest.raises(MortorchError, match=r"web page.*sign in"):
        mortorch.read(tmp_path / name)


def test_a_login_page_stops_only_its_own_country(small, tmp_path):
    write_hmd(write_hmd(tmp_path, small, "AAA"), small, "BBB")
    (tmp_path / "BBB.Exposures_1x1.txt").write_text(LOGIN)
    assert mortorch.read(tmp_path, "AAA").populations == ("AAA_female", "AAA_male")
    with pytest.raises(MortorchError, match=r"BBB\.Exposures_1x1\.txt cannot be used: it is a web page"):
        mortorch.read(tmp_path)


def test_lost_letters_are_reported(small, tmp_path):
    with pytest.warns(MortorchWarning, match="row 1: letters were lost"):
        mortorch.read(write_hmd(tmp_path, small, title="T\ufffdstland, {title}"))


def test_renamed_files_are_paired_by_their_titles_but_two_codes_are_not(small, tmp_path):
    write_hmd(tmp_path, small)
    deaths = (tmp_path / "XYZ.Deaths_1x1.txt").rename(tmp_path / "my deaths.txt")
    exposure = (tmp_path / "XYZ.Exposures_1x1.txt").rename(tmp_path / "lived.txt")
    data = mortorch.read(tmp_path)
    assert data.populations == ("Testland_female", "Testland_male")
    assert torch.equal(data.deaths, small.deaths[:2])
    deaths.rename(tmp_path / "AAA.Deaths_1x1.txt")
    exposure.rename(tmp_path / "BBB.Exposures_1x1.txt")
    with pytest.raises(MortorchError, match="AAA_female has deaths but"):
        mortorch.read(tmp_path)


def test_contested_files_warn_or_are_refused(small, tmp_path):
    file = write_hmd(tmp_path, small) / "XYZ.Exposures_1x1.txt"
    file.write_text(file.read_text().replace("Testland", "Otherland"))
    with pytest.warns(MortorchWarning, match="titles name Testland and Otherland"):
        mortorch.read(tmp_path)
    file.write_text(file.read_text().replace("Exposure to risk", "Death rates"))
    with pytest.raises(MortorchError, match="its title says rate and its name says exposure"):
        mortorch.read(tmp_path)


def test_the_sex_of_a_life_table(tmp_path):
    file = tmp_path / "XYZ.mltper_1x1.txt"
    file.write_text(life_table("Testland, Total Population, Life tables (period 1x1)"))
    assert mortorch.read(file).populations == ("XYZ_male",)
    file.write_text(life_table("Testland, Total Population, Life tables (period 1x1), Females"))
    with pytest.warns(MortorchWarning, match="read as female, as its title says, though its name says male"):
        data = mortorch.read(file)
    assert data.populations == ("XYZ_female",)
    close(data.rates[0, :, 0], [0.01, 0.02])


def test_population_counts_serve_only_where_exposures_are_missing(small, tmp_path):
    write_hmd(tmp_path, small.select(years=(1980, 1984)))
    rows = [f"{year} {age} {1000 * (year - 1950)} 50000 1" for year in range(1980, 1986) for age in small.ages]
    counts = tmp_path / "XYZ.Population.txt"
    counts.write_text("\n".join(["Testland, Population size (abridged)", "", "Year Age Female Male Total", *rows]))
    data = mortorch.read(tmp_path)
    close(data.exposure, small.exposure[:2, :, :5], 0.01)
    assert [source for source, _ in data.reading.unused_files] == [str(counts)]
    (tmp_path / "XYZ.Exposures_1x1.txt").unlink()
    close(mortorch.read(tmp_path, years=(1981, 1982)).exposure[0, 0], [31500, 32500])


@pytest.mark.parametrize("line", ["1980 61 12.0 oops 3.0", "1980 61 12.0", "1980 61 1 2 3 4 5 6"])
@pytest.mark.parametrize("choice", [{"ages": (62, 70)}, {"years": (1985, 1990)}])
def test_rows_outside_the_selection_cannot_fail_a_file(small, tmp_path, line, choice):
    file = write_hmd(tmp_path, small) / "XYZ.Deaths_1x1.txt"
    lines = file.read_text().splitlines()
    file.write_text("\n".join([*lines[:4], line, *lines[5:]]))
    assert torch.equal(mortorch.read(tmp_path, **choice).deaths, small.select(**choice).deaths[:2])


def test_the_record_is_short_and_stays_with_the_data(small, tmp_path):
    for number in range(12):
        write_hmd(tmp_path, small.select(years=(1980, 1983)), f"C{number}")
    data = mortorch.read(tmp_path)
    reading = data.reading
    assert len(str(reading).splitlines()) < 14
    assert "Female, Male, Total -> exposure (title: exposure)" in str(reading)
    assert reading.to_frame().source.nunique() == 24
    assert Reading.from_dict(reading.to_dict()) == reading
    assert data.select(sexes=["male"]).masked(torch.tensor(False)).group_ages([60, 70]).to("cpu").reading == reading
