"""Many panels of one shape as a single one, in which they know nothing of each other."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mortorch.models.neural.panel_filter.series import Counts


def side_by_side(panels: Sequence[Counts]) -> Counts:
    """Their populations one after another. All have the same ages and years."""

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(panel, name) for panel in panels])

    def kept_apart(name: str) -> Tensor:
        count = int(getattr(panels[0], name).max()) + 1
        return torch.cat([getattr(panel, name) + number * count for number, panel in enumerate(panels)])

    values: dict[str, Any] = {name: joined(name) for name in ("deaths", "exposure", "prior", "sex", "in_crisis")}
    values |= {name: kept_apart(name) for name in ("country", "whole", "kin")}
    return panels[0]._replace(**values)
