import pytest
import torch

import mortorch
from mortorch import MortorchError
from mortorch.data.readers.hmd.reader import without_overlaps
from tests.helpers import write_hmd


def test_ragged_histories_and_missing_cells(small, tmp_path):
    write_hmd(tmp_path, small.select(years=(1980, 1999)), "AAA")
    write_hmd(tmp_path, small.masked(small.deaths == small.deaths[0, 2, 20]).select(years=(1990, 2009)), "NO")
    data = mortorch.read(tmp_path)
    assert data.populations == ("AAA_female", "AAA_male", "NO_female", "NO_male")
    assert data.last_years == (1999, 1999, 2009, 2009)
    assert not data.mask[2, 2, 20]
    assert torch.equal(data.deaths[1, :, :20], small.deaths[1, :, :20])
    assert mortorch.read(tmp_path, "AAA", "total").deaths[0, 0, 0] == small.deaths[:2, 0, 0].sum()


@pytest.mark.parametrize(
    ("present", "kept"),
    [
        ("GBR_NP GBRTENW GBR_SCO GBR_NIR GBRCENW", "GBRTENW GBR_SCO GBR_NIR"),
        ("GBR_NP GBR_SCO GBRCENW", "GBR_NP"),
        ("DEUTNP DEUTW FRACNP", "DEUTNP FRACNP"),
        ("NZL_MA NZL_NM", "NZL_MA NZL_NM"),
    ],
)
def test_nobody_is_counted_twice(present, kept):
    assert without_overlaps(present.split()) == kept.split()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1980 61 12.0 oops 3.0", r"Deaths_1x1.txt, row 5: 'oops' in column male is not a number"),
        ("1980 61 12.0 -1.0 3.0", r"row 5: -1 in column male is negative"),
        ("1980 61 12.0 3.0", r"row 5: 4 fields"),
        ("1980 61 1 200.0 3.0 4.0", r"row 5: 6 fields"),
        ("1980 60 1.0 2.0 3.0", r"row 5: deaths of XYZ_female, age 60, year 1980 is also given in .*row 4"),
        ("19800 61 1.0 2.0 3.0", r"row 5: '19800' is not a year"),
    ],
)
def test_a_bad_row_is_named(small, tmp_path, line, message):
    file = write_hmd(tmp_path, small) / "XYZ.Deaths_1x1.txt"
    lines = file.read_text().splitlines()
    lines[4] = line
    file.write_text("\n".join(lines))
    with pytest.raises(MortorchError, match=message):
        mortorch.read(tmp_path)


def test_deaths_alone_are_not_enough(small, tmp_path):
    (write_hmd(tmp_path, small) / "XYZ.Exposures_1x1.txt").unlink()
    with pytest.raises(MortorchError, match="has deaths but neither exposures nor rates"):
        mortorch.read(tmp_path)


def test_the_real_download(real_data):
    data = mortorch.read(real_data / "hmd")
    assert len(data.populations) == 88
    assert data.grid.age_labels[-1] == "110+"
    belgium = data.select(["BEL_male"], years=(1913, 1919))
    assert belgium.mask.any(1)[0].tolist() == [True, False, False, False, False, False, True]
    rows = (real_data / "hmd/SWE.Deaths_1x1.txt").read_text().splitlines()[3:]
    assert data.select(["SWE_male"]).deaths.sum() == pytest.approx(sum(float(row.split()[3]) for row in rows))
