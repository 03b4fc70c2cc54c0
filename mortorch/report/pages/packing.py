"""What a report embeds, made small: the chart library, arrays of rates, and tables. page.js unpacks them."""

import base64
import zlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from mortorch.errors import MortorchError

_QUICKEST = 1  # zlib's higher levels take three times as long to save a fifth
STEPS_PER_UNIT = 500  # so a log rate is kept to 0.1% of the rate
_MISSING, _MINUS_INFINITY = -32768, -32767
_LARGEST_CODE = 32766


@cache
def chart_library() -> str:
    """plotly.js, from the files of the package plotly, which need not be imported for that."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise MortorchError("a report needs the package plotly; install it, or set report=false")
    return _deflated(Path(package.origin).with_name("package_data").joinpath("plotly.min.js").read_bytes())


def packed(values: np.ndarray, steps_per_unit: int = STEPS_PER_UNIT) -> dict[str, Any]:
    """Rounded to 16 bits. Neighbours are alike, so their differences, low bytes before high ones, compress well."""
    codes = np.clip(np.round(values * steps_per_unit), -_LARGEST_CODE, _LARGEST_CODE)
    codes = np.where(np.isnan(values), _MISSING, np.where(np.isneginf(values), _MINUS_INFINITY, codes))
    differences = np.diff(codes.astype("<i2").ravel(), prepend=np.int16(0))
    return {"steps": steps_per_unit, "bytes": _deflated(differences.view(np.uint8).reshape(-1, 2).T.tobytes())}


def packed_json(content: Any) -> str:
    return _deflated(orjson.dumps(content))


def _deflated(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, _QUICKEST)).decode()
