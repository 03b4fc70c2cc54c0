"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.readers.config_group import has_settings, key_of

MISSING = frozenset(
    {"", ".", "..", "...", ":", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
    | {"not applicable", "not available", "unreliable", "missing"}
)
Fail = Callable[[object, str], NoReturn]

_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+|[1-9]\d?(?:,\d\d)+[{thousands}]\d{{3}})"
    return rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"


_PLAIN = {".": re.compile(r"\d+\.?\d*"), ",": re.compile(r"\d+,?\d*")}  # most numbers, and much faster to match
_ONLY_PLAIN = re.compile(r"[0-9.e +-]*")
_VALID = {".": re.compile(_pattern(".", ",")), ",": re.compile(_pattern(",", "."))}


def to_numbers(frame: pd.DataFrame, decimal: str | None, delimiter: str | None, fail: Fail) -> NDArray[np.float64]:
    """The frame as floats. Text must settle whether 1.234 is about one or about a thousand."""
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64, na_value=np.nan)
    codes, cells = pd.factorize(frame.to_numpy(object).ravel(), use_na_sentinel=False)
    cells = cells.tolist()
    texts = {
        code: text for code, cell in enumerate(cells) if not _is_numeric(cell) and (text := _clean(cell)) not in MISSING
    }

    def refuse(code: int, cause: str) -> NoReturn:
        row, column = divmod(int(np.argmax(codes == code)), frame.shape[1])
        fail(frame.index[row], f"{str(cells[code])!r} in column {frame.columns[column]} {cause}")

    infinite = [code for code, text in texts.items() if text in ("inf", "infinity")]
    for code in infinite:
        del texts[code]
    mark = decimal or _decimal_mark(texts, delimiter, refuse)
    values = np.array(
        [np.nan if code in texts or not _is_numeric(cell) else cell for code, cell in enumerate(cells)], np.float64
    )
    values[infinite] = np.inf
    if mark == "." and _ONLY_PLAIN.fullmatch(" ".join(texts.values())):  # as programs write them, so all at once
        with suppress(ValueError):  # a cell such as "1 2"
            values[list(texts)] = np.array(list(texts.values()), dtype=np.float64)
            return values[codes].reshape(frame.shape)
    is_plain = _PLAIN[mark].fullmatch
    for code, text in texts.items():
        if is_plain(text):
            values[code] = float(text.replace(",", "."))
            continue
        if not _VALID[mark].fullmatch(text):
            other = _VALID["." if mark == "," else ","].fullmatch(text)
            refuse(code, f"does not use the decimal mark {mark!r} of the other numbers" if other else "is not a number")
        values[code] = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return values[codes].reshape(frame.shape)


def decimal_mark_in(frame: pd.DataFrame) -> str | None:
    """That of the first number that can be read in one way only."""
    for cell in pd.unique(frame.to_numpy(object).ravel()):
        if isinstance(cell, str) and len(marks := _marks_of(_clean(cell))) == 1:
            return marks[0]
    return None


def is_number(cell: object) -> bool:
    """With either decimal mark."""
    return bool(_marks_of(_clean(cell)))


def _marks_of(text: str) -> list[str]:
    return [mark for mark, valid in _VALID.items() if valid.fullmatch(text)]


def _is_numeric(cell: object) -> bool:
    return (
        not isinstance(cell, str) and isinstance(cell, int | float | np.number | Decimal) and not isinstance(cell, bool)
    )


def _clean(cell: object) -> str:
    if isinstance(cell, str) and cell.replace(".", "").isdigit():
        return cell
    return _SPACE_IN_NUMBER.sub("", str(cell).strip().lower()).replace("\u2212", "-")


def _decimal_mark(texts: dict[int, str], delimiter: str | None, refuse: Callable[[int, str], NoReturn]) -> str:
    doubtful = []
    for code, text in texts.items():
        if "." in text or "," in text:
            marks = _marks_of(text)
            if len(marks) == 1:
                return marks[0]
            # Where commas or blanks part the fields, a point is a decimal point.
            if marks and ("," in text or delimiter not in (",", " ")):
                doubtful.append(code)
    if doubtful:
        text = texts[doubtful[0]]
        remedy = key_of("decimal") if has_settings() else f"write {re.sub('[.,]', '', text)} or {text}0"
        refuse(doubtful[0], f"is ambiguous: say whether decimals follow '.' or ',' ({remedy})")
    return "."
