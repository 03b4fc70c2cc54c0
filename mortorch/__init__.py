"""Differentiable mortality forecasting.

Names load on first use, so that `mortorch --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mortorch import _moved
from mortorch.version import __version__ as __version__

if TYPE_CHECKING:
    from mortorch import actuarial as actuarial
    from mortorch import data as data
    from mortorch import dynamics as dynamics
    from mortorch import evaluation as evaluation
    from mortorch import models as models
    from mortorch import procedures as procedures
    from mortorch import report as report
    from mortorch.api import fit as fit
    from mortorch.api import load as load
    from mortorch.api import to_module as to_module
    from mortorch.api import to_predictor as to_predictor
    from mortorch.data import MortalityData as MortalityData
    from mortorch.data import describe as describe
    from mortorch.data import read as read
    from mortorch.data import read_weekly as read_weekly
    from mortorch.data import simulate as simulate
    from mortorch.data.covariates import Covariates as Covariates
    from mortorch.data.population_tables import Features as Features
    from mortorch.data.population_tables import Graph as Graph
    from mortorch.errors import MortorchError as MortorchError
    from mortorch.errors import MortorchWarning as MortorchWarning
    from mortorch.evaluation import check_model as check_model
    from mortorch.evaluation import compare as compare
    from mortorch.evaluation import explain as explain
    from mortorch.evaluation import gather as gather
    from mortorch.evaluation import score as score
    from mortorch.evaluation import score_by as score_by
    from mortorch.evaluation import score_by_ensemble_size as score_by_ensemble_size
    from mortorch.evaluation import split as split
    from mortorch.evaluation import suites as suites
    from mortorch.evaluation.suites import benchmark as benchmark
    from mortorch.forecast import Forecast as Forecast
    from mortorch.forecast import checks as checks
    from mortorch.models.neural.parts.batch import Batch as Batch
    from mortorch.models.neural.parts.batch import Layout as Layout
    from mortorch.models.neural.parts.panel_batch import PanelBatch as PanelBatch
    from mortorch.models.neural.parts.panel_batch import PanelLayout as PanelLayout
    from mortorch.models.neural.wrappers.heads import Deaths as Deaths
    from mortorch.models.neural.wrappers.heads import Paths as Paths
    from mortorch.models.neural.wrappers.heads import Quantiles as Quantiles
    from mortorch.models.neural.wrappers.heads import WithLoss as WithLoss
    from mortorch.training import losses as losses
    from mortorch.training.neural.merging import grow as grow
    from mortorch.training.neural.merging import merge as merge
    from mortorch.training.neural.plain.datasets import WindowDataModule as WindowDataModule
    from mortorch.training.neural.plain.datasets import WindowDataset as WindowDataset
    from mortorch.training.options import Ensemble as Ensemble
    from mortorch.training.options import Intervals as Intervals
    from mortorch.training.options import Trainer as Trainer


_MODULES = {
    "actuarial": "actuarial",
    "checks": "forecast.checks",
    "data": "data",
    "dynamics": "dynamics",
    "evaluation": "evaluation",
    "models": "models",
    "report": "report",
    "procedures": "procedures",
    "selection": "procedures",
    "suites": "evaluation.suites",
    "losses": "training.losses",
}
_NAMES = {
    "api": ("fit", "load", "to_module", "to_predictor"),
    "data": ("MortalityData", "describe", "read", "read_weekly", "simulate"),
    "data.covariates": ("Covariates",),
    "data.population_tables": ("Features", "Graph"),
    "errors": ("MortorchError", "MortorchWarning"),
    "evaluation": (
        "check_model",
        "compare",
        "explain",
        "gather",
        "score",
        "score_by",
        "score_by_ensemble_size",
        "split",
    ),
    "forecast": ("Forecast",),
    "models.neural.parts.batch": ("Batch", "Layout"),
    "models.neural.parts.panel_batch": ("PanelBatch", "PanelLayout"),
    "models.neural.wrappers.heads": ("Deaths", "Paths", "Quantiles", "WithLoss"),
    "training.neural.plain.datasets": ("WindowDataModule", "WindowDataset"),
    "evaluation.suites": ("benchmark",),
    "training.neural.merging": ("grow", "merge"),
    "training.options": ("Ensemble", "Intervals", "Trainer"),
}
__all__ = [*_MODULES, *(name for names in _NAMES.values() for name in names)]

_moved.serve_old_paths()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"mortorch.{_MODULES[name]}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"mortorch.{module}"), name)
    if old_module := _moved.old_submodule(__name__, name):
        return old_module
    raise AttributeError(f"module 'mortorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
