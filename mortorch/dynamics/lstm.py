"""An LSTM projects the indices, after Nigri et al. (2019)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from mortorch._utils.arguments import Count, checked
from mortorch.dynamics.learned import Learned


class NextIncrement(nn.Module):
    """Reads scaled increments [example, window] in their order, and predicts the next [example]."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.recurrent = nn.LSTM(1, hidden, batch_first=True)
        self.output = nn.Linear(hidden, 1)

    def forward(self, increments: Tensor) -> Tensor:
        states, _ = self.recurrent(increments[..., None])
        return self.output(states[:, -1]).squeeze(-1)


@checked("dynamics")
@dataclass(frozen=True)
class LSTMDynamics(Learned):
    """An LSTM projects the indices, after Nigri et al. (2019).

    It reads increments and not levels, so that it never meets values beyond those that it was trained on.
    `Learned` says how it is trained, and where its intervals come from.

    Args:
        hidden: The size of its state.
        window: The increments that it reads.
        max_epochs: The most steps of Adam, each on all windows.
        learning_rate: That of Adam.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
    """

    module: type[nn.Module] = field(default=NextIncrement, init=False, repr=False)
    settings: Mapping[str, Any] | None = field(default=None, init=False, repr=False)
    hidden: Count = 8

    def build(self) -> nn.Module:
        return NextIncrement(self.hidden)
