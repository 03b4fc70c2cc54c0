"""Whether a batch or a dataset is what a module was built for."""

from typing import Annotated

from mortorch._utils.arguments import Wanted, check_argument
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.parts.batch import Batch, Layout

_Input = Annotated[Batch, Wanted("a mortorch.Batch, the first of the two parts of a loader's batch")]
_REMEDY = "use module.train_dataloader(), or give your dataset the window, the horizon and layout=module.layout"


def check_batch(batch: Batch, layout: Layout, reads_history: bool) -> None:
    check_argument("a module's input", batch, _Input)
    if batch.ages.dim() != 2:
        raise MortorchError("the batch has no example axis; take it from a DataLoader, or as a slice like dataset[:1]")
    _require("ages", tuple(batch.ages[0].tolist()), layout.ages)
    if reads_history:
        _require("window", batch.years.shape[1], layout.window)
    _require("horizon", batch.future_years.shape[1], layout.horizon)
    _require("number of covariates", batch.covariates.shape[1], len(layout.covariates))


def checked_pair(pair: object) -> tuple[Batch, Observations]:
    match pair:
        case (Batch() as batch, Observations() as targets):
            wanted = (*batch.ages.shape, batch.future_years.shape[-1])
            if any(values.shape != wanted for values in targets):
                raise MortorchError(f"the targets of this batch must all be [example, age, horizon] = {list(wanted)}")
            return batch, targets
    raise MortorchError(
        "a network's loss takes a batch with its targets: for pair in module.train_dataloader(): module.loss(pair)"
    )


def check_labels(given: Layout, layout: Layout) -> None:
    """A batch holds only positions, so other labels would silently pick the wrong embeddings and covariates."""
    for name in ("countries", "sexes", "covariates"):
        _require(name, getattr(given, name), getattr(layout, name))


def _require(name: str, given: object, wanted: object) -> None:
    if given != wanted:
        shown = [f"[{listing(value)}]" if isinstance(value, tuple) else value for value in (wanted, given)]
        raise MortorchError(f"the module was built for the {name} {shown[0]}, but got {shown[1]}; {_REMEDY}")
