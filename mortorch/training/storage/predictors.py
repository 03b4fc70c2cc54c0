"""A predictor as a checkpoint holds it, with the record of where it came from."""

import copy
from pathlib import Path

from mortorch.errors import MortorchError, listing, warn
from mortorch.training.fitted import Fitted
from mortorch.training.storage import checkpoint
from mortorch.training.storage.provenance import Provenance, edited_files


def read_fitted(path: str | Path) -> Fitted:
    fitted = checkpoint.read(path)
    if not isinstance(fitted, Fitted):
        raise MortorchError(f"{path} holds no fitted model")
    if edited := edited_files(fitted.provenance):
        warn(
            f"{path} was fitted with another version of {listing(edited)}, so its forecasts may differ from those "
            "of that fit; restore the code, or fit the model again"
        )
    return fitted


def with_provenance(fitted: Fitted, provenance: Provenance | None) -> Fitted:
    """A twin that, unlike one from `replace`, keeps what the predictor has cached."""
    twin = copy.copy(fitted)
    vars(twin)["provenance"] = provenance
    return twin
