"""Curves over age that are straight between a few knots, so that the same weights serve any ages."""

from torch import Tensor
from torch.nn.functional import pad

STATE_KNOTS = {
    "level": (0, 1, 5, 11, 16, 20, 26, 33, 40, 47, 54, 61, 68, 75, 82, 89, 97, 110),
    "turn": (0, 10, 25, 42, 58, 75, 100),
    "trend": (0, 5, 20, 35, 48, 60, 72, 85, 105),
    "year": (0, 5, 22, 50, 78, 100),
    "crisis": (10, 35, 70, 100),
}
"""The parts of a row's smooth state, in their order. `turn` and `trend` are slopes, and `year` and `crisis` pass."""
SLOPES = ("turn", "trend")
BAND_KNOTS = (0, 25, 55, 85)
"""Those of the broad bands of ages."""


def hats(ages: Tensor, knots: Tensor) -> Tensor:
    """Weights [age, knot] that interpolate linearly between the knots, and are constant outside them."""
    rising = ((ages[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return -pad(pad(rising, (1, 0), value=1.0), (0, 1)).diff()


def padding_of(part: str) -> tuple[int, int]:
    """How many entries of the state lie before and after one of its parts."""
    sizes, place = [len(knots) for knots in STATE_KNOTS.values()], list(STATE_KNOTS).index(part)
    return sum(sizes[:place]), sum(sizes[place + 1 :])


def placed(block: Tensor, rows: str, columns: str | None = None) -> Tensor:
    """A matrix [..., state, state] that holds `block` where two parts of the state meet, and 0 elsewhere."""
    return pad(block, (*padding_of(columns or rows), *padding_of(rows)))
