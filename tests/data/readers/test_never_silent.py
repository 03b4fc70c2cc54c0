"""However a table is written, the result is the true data, or a warning or error that names the cause."""

import re
import unicodedata
import warnings

import numpy as np
import pytest

import mortorch
from mortorch.errors import MortorchError, MortorchWarning
from tests.data.readers.random_tables import AGES, SEXES, YEARS, plain_sheet, random_sheets, true_values, with_prose

SEEDS = range(300)
PROSE_SEEDS = range(50)
# Counts at the turn of the year give no exposure for the first or last year. That warning excuses nothing.
EXPECTED_WARNING = re.compile(r"years \d+ are left out")
NAMES_A_CAUSE = re.compile(r"data\.[a-z_]+|'.+' is not understood|row \d+|neither \w+ nor rates")
FORMS = {
    "UTF-16 with tabs": {"encoding": "utf-16", "separator": "\t"},
    "byte-order mark and semicolons": {"encoding": "utf-8-sig", "separator": ";"},
    "Windows code page": {"encoding": "cp1252"},
    "bars": {"separator": "|"},
    "capitals": {"respell": str.upper},
    "small letters": {"respell": str.lower},
    "decomposed accents": {"respell": lambda text: unicodedata.normalize("NFD", text)},
    "no-break spaces": {"respell": lambda text: text.replace(" ", "\u00a0")},
    "padding": {"respell": lambda text: f" {text.replace(' ', '  ')} "},
}


def outcome(folder, sheets, **form):
    """The data, or None after an error, and all that the user was told."""
    folder.mkdir()
    for sheet in sheets:
        sheet.write(folder, **form)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MortorchWarning)
        try:
            data = mortorch.read(folder)
        except MortorchError as error:
            return None, [str(error)]
    told = [str(warning.message) for warning in caught if warning.category is MortorchWarning]
    return data, [message for message in told if not EXPECTED_WARNING.match(message)]


def is_true(data):
    if data is None or data.grid.sexes != SEXES or data.ages != tuple(AGES) or len(data.years) < len(YEARS) - 1:
        return False
    true = true_values().loc[:, list(data.years), :].sort_index()
    found = {"rate": data.rates} | ({"exposure": data.exposure} if data.has_exposure else {})
    return all(np.allclose(values.mT.flatten(), true[name], rtol=1e-6, atol=0) for name, values in found.items())


def described(seed, sheets):
    return f"seed {seed}: {[(sheet.name, sheet.title, list(sheet.frame), sheet.footer) for sheet in sheets]}"


def test_random_tables_give_the_truth_or_name_a_cause(tmp_path):
    silent, true = [], 0
    for seed in SEEDS:
        sheets = random_sheets(seed)
        data, told = outcome(tmp_path / str(seed), sheets)
        true += is_true(data)
        if not is_true(data) and not any(map(NAMES_A_CAUSE.search, told)):
            silent.append(f"{described(seed, sheets)} gave {data} and {told}")
    assert not silent, "\n".join(silent)
    assert true > len(SEEDS) / 3, "refusing everything is no way to pass"


@pytest.mark.parametrize("form", FORMS)
def test_another_encoding_separator_or_spelling_never_differs_in_silence(tmp_path, form):
    compared = 0
    for seed in SEEDS[list(FORMS).index(form) :: len(FORMS)]:
        sheets = random_sheets(seed)
        plain, _ = outcome(tmp_path / f"{seed}a", sheets)
        if is_true(plain):
            data, told = outcome(tmp_path / f"{seed}b", sheets, **FORMS[form])
            same = is_true(data) and data.has_exposure == plain.has_exposure
            assert same or any(map(NAMES_A_CAUSE.search, told)), f"{described(seed, sheets)} gave {data} and {told}"
            compared += same
    assert compared >= 5


@pytest.mark.parametrize("sheets_of", [random_sheets, lambda seed: [plain_sheet(seed)]], ids=["any layout", "any ages"])
def test_prose_in_titles_and_names_never_changes_the_data(tmp_path, sheets_of):
    changed, compared = [], 0
    for seed in PROSE_SEEDS:
        sheets = sheets_of(seed)
        plain, _ = outcome(tmp_path / f"{seed}a", sheets)
        if plain is None or not (is_true(plain) or sheets_of is not random_sheets):
            continue
        wordy = with_prose(sheets, seed)
        data, told = outcome(tmp_path / f"{seed}b", wordy)
        compared += 1
        same = data is not None and data.grid.sexes == plain.grid.sexes
        if not (same and data.deaths.allclose(plain.deaths) and data.exposure.allclose(plain.exposure)):
            changed.append(f"{described(seed, wordy)} gave {data} and {told}")
    assert not changed, "\n".join(changed)
    assert compared > len(PROSE_SEEDS) / 3
