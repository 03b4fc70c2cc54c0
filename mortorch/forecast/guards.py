"""What no forecast may pass on in silence: rates that are not finite or absurd, and paths beyond the memory."""

from collections.abc import Callable

from torch import Tensor

from mortorch._utils import limits
from mortorch.data.grid import Grid
from mortorch.errors import MortorchError, counted, listing, warn

_ABSURD_RATE = 10  # rates above 1 do occur at the oldest ages
_UNSTABLE = "the model is unstable on these data; try more years, fewer ages, a shorter horizon or a simpler model"


def check_finite(what: str, rate: Tensor, grid: Grid) -> None:
    broken = ~rate.isfinite().flatten(1).all(1)
    if broken.any():
        names = listing(grid.populations[row] for row in broken.nonzero().flatten().tolist())
        raise MortorchError(f"the {what} of {names} is not finite: {_UNSTABLE}")


def warn_of_absurd_rates(what: str, rate: Tensor, place: Callable[[Tensor], str]) -> None:
    if (absurd := rate > _ABSURD_RATE).any():
        cells = f"{counted(int(absurd.sum()), 'cell')} (first: {place(absurd)})"
        warn(f"the {what} exceeds a death rate of {_ABSURD_RATE} in {cells}: {_UNSTABLE}")


def check_paths(paths: int, cells: int) -> None:
    limits.check_limit("paths times cells", paths * cells, limits.SIMULATED_CELLS, "; use fewer paths or populations")
