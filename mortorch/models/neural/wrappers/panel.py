"""`Neural` for a module that sees many populations over the same years."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from torch import Tensor, nn

from mortorch._utils.arguments import Count, Key, Natural, checked
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates, CovariateTable
from mortorch.data.population_tables import Features, Graph
from mortorch.errors import listing, warn
from mortorch.models.neural.network import Examples, Recipe
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout, PanelWindows
from mortorch.models.neural.parts.windows import last_ends
from mortorch.models.neural.wrappers.neural import Neural
from mortorch.models.neural.wrappers.rollout import roll_out_together
from mortorch.models.neural.wrappers.wrapper import ModuleClass


@checked("model")
class Panel(Neural):
    """An ensemble of `module(layout, **settings)`, where `layout` is the `PanelLayout` of the training data.

    The module maps a `PanelBatch` to the log rates of the next years, [example, population, age, horizon], in any
    form that `Neural` takes. An example is one year of the panel: all populations' windows end in it.

    Args:
        module: The module's class, or its dotted path. To load a checkpoint, import the class first.
        window: The years that it reads.
        horizon: The years that it predicts at once. Longer forecasts are recursive.
        covariates: A table as `Covariates` takes it.
        graph: Links between populations or countries, as `Graph` takes them.
        features: A table as `Features` takes it.
        populations_per_example: In training, each year of a larger panel is dealt into random groups of this size,
            which grow along the graph. None never does so. A forecast sees all populations at once.
        sampling_seed: Sets those groups.
        **settings: Further arguments of the module's constructor.
    """

    recipe = Recipe(members=5, max_epochs=60, batch_size=8, learning_rate=3e-3, schedule="one_cycle")
    batch_type = PanelBatch
    reads_other_populations = True

    def __init__(
        self,
        module: ModuleClass,
        window: Count = 10,
        horizon: Count = 1,
        covariates: Annotated[Covariates | CovariateTable | None, Key("covariates")] = None,
        graph: Graph | CovariateTable | None = None,
        features: Features | CovariateTable | None = None,
        populations_per_example: Count | None = 128,
        sampling_seed: Natural = 0,
        **settings: Any,
    ) -> None:
        super().__init__(module, window, horizon, covariates, **settings)
        self.graph = graph if graph is None or isinstance(graph, Graph) else Graph(graph)
        self.features = features if features is None or isinstance(features, Features) else Features(features)
        self.populations_per_example, self.sampling_seed = populations_per_example, sampling_seed

    def arguments(self) -> dict[str, Any]:
        arguments, tables = super().arguments(), {"graph": self.graph, "features": self.features}
        return arguments | {name: table for name, table in tables.items() if name in arguments}

    def layout_of(self, data: MortalityData) -> PanelLayout:
        if self.graph and (strangers := self.graph.strangers(data.populations)):
            warn(f"{self.graph.name} names {listing(strangers)}, which match no population of the training data")
        return PanelLayout.extending(super().layout_of(data), data.populations, self.features)

    def windows(self, data: MortalityData) -> PanelWindows:
        """What cuts the module's batches from this data.

        Args:
            data: Any data of the training ages.
        """
        return PanelWindows(data, self.facts["layout"], self.covariates, self.graph, self.features)

    def examples(self, data: MortalityData) -> Examples:
        self._check_grid(data)
        windows = self.windows(data)
        chosen = windows.examples(self.populations_per_example, self.sampling_seed)
        batch = windows.cut(*chosen)
        self._check_labels(data, lambda: batch)
        return Examples(tuple(batch), windows.target_cells(*chosen, batch.present).flatten(1))

    def _trial_batch(self, data: MortalityData) -> PanelBatch:
        windows = self.windows(data)
        rows, end = windows.examples(self.populations_per_example, self.sampling_seed)
        return windows.cut(rows[:3], end[:3])

    def _roll_out(
        self, predict: Callable[[Any], Tensor], data: MortalityData, steps: int, own_forecasts: bool, copies: int = 0
    ) -> Tensor:
        self._check_grid(data)
        windows, end = self.windows(data), last_ends(data, self.window)[1].max()
        self._check_labels(data, lambda: windows.cut(windows.order[None], end[None]))
        return roll_out_together(predict, windows, copies or self.size, steps, own_forecasts)

    def _labels(self, data: MortalityData) -> dict[str, tuple[Sequence[str | None], Sequence[str | None]]]:
        return super()._labels(data) | {"population": (data.populations, self.facts["layout"].populations)}


def wrapper_of(module: type[nn.Module]) -> Neural:
    """`Panel` for a module that annotates an argument as `PanelBatch` or `PanelLayout`, and else `Neural`."""
    annotations = [inspect.get_annotations(method) for method in (module.__init__, module.forward)]
    return (Panel if re.search(r"\bPanel(Batch|Layout)\b", str(annotations)) else Neural)(module)
