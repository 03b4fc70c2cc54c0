import gzip
import struct

import numpy as np
import pandas as pd
import pytest
import rdata

import mortorch
from mortorch import MortorchError
from mortorch.data.readers.files import r_stream
from tests.helpers import close


@pytest.fixture
def table():
    cells = pd.MultiIndex.from_product([["Alå", "Bø"], range(60, 64), range(2000, 2005)])
    frame = cells.to_frame(index=False, name=["country", "age", "year"]).astype({"country": object})
    return frame.assign(rate=np.linspace(0.01, 0.02, len(frame)), exposure=5000.0)


@pytest.mark.parametrize("file_format", ["xdr", "ascii"])
def test_strings_keep_their_places_and_a_rate_without_exposure_is_missing(table, tmp_path, file_format):
    table.loc[7, ["rate", "exposure"]] = np.inf, 0
    rdata.write_rds(tmp_path / "table.rds", table, file_format=file_format)
    data = mortorch.read(tmp_path / "table.rds")
    assert data.populations == ("Alå", "Bø")
    assert (~data.mask).flatten().nonzero().flatten().tolist() == [7]
    close(data.rates.flatten(), table.rate.replace(np.inf, 0).to_numpy())


@pytest.mark.parametrize("kind", [16, 19], ids=["strings", "list"])
def test_a_long_vector_is_refused_by_its_length_alone(tmp_path, kind):
    (tmp_path / "big.rds").write_bytes(gzip.compress(b"X\n" + struct.pack(">5i", 2, 0, 0, kind, 15_000_000)))
    with pytest.raises(MortorchError, match=r"big\.rds is 15,000,00., above the limit.*as CSV"):
        mortorch.read(tmp_path / "big.rds")


def test_numbers_do_not_count_towards_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(r_stream, "MOST_OBJECTS", 100)
    monkeypatch.setattr(r_stream, "MOST_STRINGS", 100)
    monkeypatch.setattr(r_stream, "MOST_TEXT_BYTES", 100)
    age, year = np.divmod(np.arange(3000.0), 100)
    columns = {"age": age + 50, "year": year + 1900, "rate": 0.005 * np.exp(age / 10)}
    rdata.write_rda(tmp_path / "table.rda", {"table": pd.DataFrame(columns)})
    close(mortorch.read(tmp_path / "table.rda").rates.flatten(), columns["rate"])


def test_real_infinite_rates(real_data):
    file = real_data / "layouts/r_objects/nt.rda"
    demogdata, data = rdata.read_rda(file)["nt"], mortorch.read(file, sexes=["male"])
    rate, exposure = (np.asarray(demogdata[part]["male"]) for part in ("rate", "pop"))
    assert np.array_equal(data.mask[0].numpy(), (exposure > 0) & np.isfinite(rate))
    close(data.rates[data.mask], rate[data.mask[0].numpy()])
