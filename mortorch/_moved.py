"""The one table from the import paths of earlier releases to today's, and the hook that serves them.

Paths are relative to `mortorch`. To move a module or a name, add its line; nothing stays behind in the old place.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MODULES = {
    "actuarial.base_table": "actuarial.adjust.base_table",
    "actuarial.by_age": "actuarial.contracts.by_age",
    "actuarial.closing": "actuarial.tables.closing",
    "actuarial.credibility": "actuarial.adjust.credibility",
    "actuarial.expectancy_paths": "actuarial.tables.expectancy_paths",
    "actuarial.expectancy_table": "actuarial.tables.expectancy_table",
    "actuarial.life_table": "actuarial.tables.life_table",
    "actuarial.observed_past": "actuarial.history",
    "actuarial.old_ages": "actuarial.tables.closing",
    "actuarial.portfolio": "actuarial.contracts.portfolio",
    "actuarial.probabilities": "actuarial.tables.probabilities",
    "actuarial.rebasing": "actuarial.adjust.rebasing",
    "actuarial.single_life": "actuarial.contracts.single_life",
    "actuarial.spreadsheet": "actuarial.export.spreadsheet",
    "actuarial.survival_steps": "actuarial.tables.expectancy_paths",
    "actuarial.two_lives": "actuarial.contracts.two_lives",
    "actuarial.words": "actuarial.quantity",
    "actuarial.workbook": "actuarial.export.workbook",
    "atomic": "_utils.atomic",
    "auto": "procedures.auto",
    "auto.coherence": "procedures.auto.coherence",
    "auto.fitted": "procedures.auto.version_1.fitted",
    "auto.gates": "procedures.auto.version_1.gated_trend",
    "auto.inspection": "procedures.auto.version_1.explanation",
    "auto.lessons": "procedures.auto.version_1.training",
    "auto.members": "procedures.auto.version_1.members",
    "auto.model": "procedures.auto.model",
    "auto.pandemic": "procedures.auto.version_1.pandemic",
    "auto.peers": "procedures.auto.version_1.peer_populations",
    "auto.signals": "procedures.auto.version_1.trend_signals",
    "auto.training": "procedures.auto.version_1.training",
    "baselines": "procedures.baselines",
    "baselines.age_smoothing": "procedures.baselines.demographic.functional",
    "baselines.bms": "procedures.baselines.demographic.bms",
    "baselines.boosted": "procedures.baselines.boosted.model",
    "baselines.component_forecast": "procedures.baselines.demographic.fitted",
    "baselines.component_models": "procedures.baselines.demographic.model",
    "baselines.components": "procedures.baselines.demographic.components",
    "baselines.extrapolation": "procedures.baselines.extrapolation",
    "baselines.features": "procedures.baselines.boosted.features",
    "baselines.functional": "procedures.baselines.demographic.functional",
    "baselines.history": "data.history",
    "baselines.lee_miller": "procedures.baselines.demographic.lee_miller",
    "baselines.levels": "procedures.baselines.levels_and_slopes",
    "baselines.past_errors": "uncertainty.past_errors",
    "baselines.slopes": "procedures.baselines.levels_and_slopes",
    "baselines.tree_walk": "procedures.baselines.boosted.tree_walk",
    "baselines.trees": "procedures.baselines.boosted.trees",
    "baselines.trend": "procedures.baselines.trend",
    "catalog": "_utils.catalog",
    "checks": "forecast.checks",
    "checks.causes": "forecast.checks.causes",
    "checks.evidence": "forecast.checks.evidence",
    "checks.failure": "forecast.checks.failure",
    "checks.remedies": "forecast.checks.remedies",
    "checks.running": "forecast.checks.running",
    "checks.symptoms": "forecast.checks.symptoms",
    "cli.account": "cli.outputs.opening_sentences",
    "cli.adjustment": "cli.outputs.adjustment",
    "cli.comparison": "cli.jobs.comparison",
    "cli.entries": "cli.config.entries",
    "cli.experiments": "cli.studies",
    "cli.experiments.audit_scores": "cli.studies.audit_scores",
    "cli.experiments.calibration_audit": "cli.studies.calibration_audit",
    "cli.experiments.common_age_effect": "cli.studies.common_age_effect",
    "cli.experiments.common_trend": "cli.studies.common_trend",
    "cli.experiments.device": "cli.studies.device",
    "cli.experiments.local_coherence": "cli.studies.local_coherence",
    "cli.experiments.shocks": "cli.studies.shocks",
    "cli.folder": "cli.outputs.folder",
    "cli.identity": "cli.config.identity",
    "cli.idle_settings": "cli.config.idle_settings",
    "cli.interruption": "cli.jobs.interruption",
    "cli.job": "cli.jobs.dispatch",
    "cli.life_tables": "cli.outputs.life_tables",
    "cli.naming": "cli.config.settings",
    "cli.outlook": "cli.outputs.run_forecast",
    "cli.own_code": "cli.config.user_code",
    "cli.own_config": "cli.config.user_config",
    "cli.predictor": "cli.jobs.predictor",
    "cli.quoting": "cli.config.quoting",
    "cli.ready_made": "cli.jobs.untrained_entries",
    "cli.run": "cli.jobs.single_run",
    "cli.scoring": "cli.jobs.scoring",
    "cli.search": "cli.jobs.search",
    "cli.settings": "cli.config.settings",
    "cli.source": "cli.config.data_source",
    "cli.study": "cli.studies.study",
    "cli.suite": "cli.jobs.suite",
    "cli.tasks": "cli.jobs.launches",
    "cli.tracking": "cli.outputs.hparams",
    "cli.valuation": "cli.outputs.valuation",
    "cli.valuation_rates": "cli.outputs.valuation",
    "cli.workbook": "cli.outputs.life_tables",
    "compilation": "_utils.compilation",
    "csv_files": "_utils.csv_files",
    "data.readers.assemble": "data.readers.assembly.assemble",
    "data.readers.axes": "data.readers.assembly.common_axes",
    "data.readers.binary": "data.readers.files.binary",
    "data.readers.cells": "data.readers.labelled_values",
    "data.readers.columns": "data.readers.tables.columns.value_columns",
    "data.readers.common_ages": "data.readers.assembly.common_axes",
    "data.readers.conversion": "data.readers.assembly.conversion",
    "data.readers.delimited": "data.readers.files.delimited",
    "data.readers.gaps": "data.readers.assembly.unmatched_cells",
    "data.readers.head_counts": "data.readers.assembly.head_counts",
    "data.readers.headers": "data.readers.words.headers",
    "data.readers.hmd": "data.readers.hmd.reader",
    "data.readers.hmd_choice": "data.readers.hmd.file_choice",
    "data.readers.hmd_file": "data.readers.hmd.file",
    "data.readers.label_columns": "data.readers.tables.columns.label_columns",
    "data.readers.labels": "data.readers.words.labels",
    "data.readers.layout": "data.readers.tables.layout",
    "data.readers.long_table": "data.readers.tables.long_table",
    "data.readers.meaning": "data.readers.tables.quantities_and_units",
    "data.readers.neighbours": "data.readers.assembly.conversion",
    "data.readers.numbers": "data.readers.files.numbers",
    "data.readers.offices": "data.readers.offices.habits",
    "data.readers.open_ages": "data.readers.tables.open_ages",
    "data.readers.probabilities": "data.readers.assembly.conversion",
    "data.readers.r_stream": "data.readers.files.r_stream",
    "data.readers.realism": "data.readers.assembly.plausibility",
    "data.readers.rows": "data.readers.tables.rows",
    "data.readers.sheets": "data.readers.assembly.age_year_arrays",
    "data.readers.sources": "data.readers.files.file_access",
    "data.readers.stmf": "data.readers.stmf.reader",
    "data.readers.stmf_rows": "data.readers.stmf.rows",
    "data.readers.table": "data.readers.files.table",
    "data.readers.totals": "data.readers.assembly.sex_totals",
    "data.readers.values": "data.readers.tables.values",
    "data.readers.vocabulary": "data.readers.words.vocabulary",
    "deaths": "forecast.counted_deaths",
    "dependence": "uncertainty.dependence",
    "evaluation.confidence_set": "evaluation.inference.confidence_set",
    "evaluation.contrasts": "evaluation.inference.contrasts",
    "evaluation.crps": "evaluation.scores.crps",
    "evaluation.design": "evaluation.inference.design",
    "evaluation.export": "evaluation.ranking.export",
    "evaluation.leaderboard": "evaluation.ranking.leaderboard",
    "evaluation.metrics": "evaluation.scores.metrics",
    "evaluation.normality": "evaluation.inference.normality",
    "evaluation.proper": "evaluation.scores.proper",
    "evaluation.ranking": "evaluation.ranking.table",
    "evaluation.rounded_deaths": "evaluation.scores.rounded_deaths",
    "evaluation.scored_cells": "evaluation.ranking.scored_cells",
    "evaluation.seeds": "evaluation.ranking.seeds",
    "evaluation.significance": "evaluation.inference.significance",
    "evaluation.skill": "evaluation.inference.skill",
    "evaluation.values": "evaluation.scores.values",
    "forecast": "forecast.forecast",
    "launch": "_utils.launch",
    "limits": "_utils.limits",
    "models.factor.single_population": "models.factor.lee_carter",
    "models.neural.anchored": "models.neural.anchored.network",
    "models.neural.anchored_curve": "models.neural.anchored.curve",
    "models.neural.anchored_inputs": "models.neural.anchored.inputs",
    "models.neural.anchored_layers": "models.neural.anchored.layers",
    "models.neural.anchored_level": "models.neural.anchored.level",
    "models.neural.anchored_windows": "models.neural.anchored.windows",
    "models.neural.banded": "models.neural.kernels.banded",
    "models.neural.batch": "models.neural.parts.batch",
    "models.neural.buffers": "models.neural.kernels.buffers",
    "models.neural.custom": "models.neural.wrappers.custom",
    "models.neural.distributions": "models.neural.wrappers.distributions",
    "models.neural.embedding": "models.neural.parts.embedding",
    "models.neural.example_module": "models.neural.wrappers.example_module",
    "models.neural.fused": "models.neural.kernels.cpu_operator",
    "models.neural.fused_block": "models.neural.kernels.block",
    "models.neural.heads": "models.neural.wrappers.heads",
    "models.neural.inspection": "models.neural.wrappers.module_checks",
    "models.neural.kernels": "models.neural.kernels.cpu_convolution",
    "models.neural.lanes": "models.neural.kernels.lanes",
    "models.neural.layers": "models.neural.parts.layers",
    "models.neural.member_stack": "models.neural.wrappers.member_stack",
    "models.neural.neural": "models.neural.wrappers.neural",
    "models.neural.noise": "models.neural.noise_network",
    "models.neural.placement": "models.neural.parts.device_and_precision",
    "models.neural.rollout": "models.neural.wrappers.rollout",
    "models.neural.scaling": "models.neural.parts.scaling",
    "models.neural.spread": "uncertainty.spread",
    "models.neural.stages": "models.neural.kernels.cpu_stages",
    "models.neural.tiling": "models.neural.kernels.tiling",
    "models.neural.triton_fused": "models.neural.kernels.triton_operator",
    "models.neural.triton_kernels": "models.neural.kernels.triton_convolution",
    "models.neural.windows": "models.neural.parts.windows",
    "models.neural.wrapper": "models.neural.wrappers.wrapper",
    "quantile_curve": "forecast.quantile_curve",
    "randomness": "_utils.randomness",
    "report.answers": "report.headlines",
    "report.charts": "report.pages.charts",
    "report.comparison_page": "report.pages.comparison_report",
    "report.explorer": "report.pages.explorer",
    "report.forecast_plots": "report.plots.forecasts",
    "report.packing": "report.pages.packing",
    "report.page": "report.pages.page",
    "report.panels": "report.pages.panels",
    "report.run_report": "report.pages.run_report",
    "report.score_charts": "report.pages.score_charts",
    "report.score_plots": "report.plots.scores",
    "report.sections": "report.pages.page",
    "report.shock_plots": "report.plots.shocks",
    "report.structure_plots": "report.plots.structure",
    "report.style": "report.plots.style",
    "report.surface_plots": "report.plots.surfaces",
    "report.wording": "report.labels",
    "selection": "procedures",
    "selection.age_bands": "uncertainty.age_bands",
    "selection.averaging": "procedures.averaging",
    "selection.backtest_errors": "uncertainty.backtest_errors",
    "selection.band_widths": "uncertainty.band_widths",
    "selection.calibration": "uncertainty.calibration",
    "selection.clustering": "procedures.clustering.kmeans_and_fuzzy",
    "selection.coherence": "procedures.clustering.coherence",
    "selection.common_trend": "procedures.common_trend.model",
    "selection.conformal": "procedures.calibrated",
    "selection.divisive": "procedures.clustering.divisive",
    "selection.error_field": "uncertainty.error_field",
    "selection.lagged_pairs": "procedures.common_trend.lagged_pairs",
    "selection.likelihood_ratio": "procedures.clustering.likelihood_ratio",
    "selection.search": "procedures.search",
    "selection.similarity": "procedures.clustering.similarity",
    "selection.two_window": "procedures.two_window",
    "storable": "_utils.storable",
    "suites": "evaluation.suites",
    "suites.api": "evaluation.suites.benchmarking",
    "suites.board": "evaluation.suites.board",
    "suites.export": "evaluation.suites.suite",
    "suites.results": "evaluation.suites.results",
    "suites.running": "evaluation.suites.running",
    "suites.suite": "evaluation.suites.suite",
    "termination": "_utils.termination",
    "training.device_settings": "training.hardware",
    "training.engine": "training.lightning.engine",
    "training.factor.chunks": "training.factor.newton.chunks",
    "training.factor.descent": "training.factor.gradient.descent",
    "training.factor.implicit": "training.factor.implicit_gradients",
    "training.factor.learner": "training.factor.gradient.learner",
    "training.factor.module": "training.factor.gradient.module",
    "training.factor.newton": "training.factor.newton.solver",
    "training.factor.newton_fit": "training.factor.newton.fitting",
    "training.factor.newton_watched": "training.factor.newton.lightning_step",
    "training.factor.problem": "training.factor.newton.problem",
    "training.factor.reporting": "training.factor.summary",
    "training.factor.sparse": "training.factor.few_deaths",
    "training.factor.system": "training.factor.newton.system",
    "training.factor.threads": "training.factor.newton.threads",
    "training.foreign": "training.storage.foreign",
    "training.hybrid": "training.factor.gradient.hybrid",
    "training.neural.arrangement": "training.neural.hardware.arrangement",
    "training.neural.bagging": "training.neural.bagging.run",
    "training.neural.batch_checks": "training.neural.plain.module",
    "training.neural.chunk": "training.neural.bagging.chunk",
    "training.neural.curves": "training.neural.bagging.loss_curves",
    "training.neural.datasets": "training.neural.plain.datasets",
    "training.neural.ensemble_module": "training.neural.bagging.ensemble_module",
    "training.neural.kernel_choice": "training.neural.hardware.kernel_choice",
    "training.neural.kernel_trial": "training.neural.hardware.kernel_trial",
    "training.neural.memory": "training.neural.hardware.memory",
    "training.neural.module": "training.neural.plain.module",
    "training.neural.plan": "training.neural.bagging.plan",
    "training.neural.resuming": "training.neural.bagging.resuming",
    "training.neural.safekeeping": "training.neural.fitting",
    "training.neural.saved_state": "training.neural.bagging.saved_state",
    "training.neural.sharding": "training.neural.bagging.sharding",
    "training.neural.trainable": "training.neural.plain.module",
    "training.neural.updates": "training.neural.bagging.optimisers",
    "training.plain": "training.lightning.trainable_module",
    "training.pretrained": "training.storage.shipped_weights",
    "training.processes": "training.lightning.processes",
    "training.storage": "training.storage.checkpoint",
}
# Names that did not go with the rest of their module, by their old path.
NAMES = {
    "actuarial.scenarios.score_scenarios": "evaluation.scores.scenarios.score_scenarios",
    "actuarial.score_scenarios": "evaluation.scores.scenarios.score_scenarios",
    "actuarial.valuation.Capital": "actuarial.solvency.run_off.Capital",
    "actuarial.valuation.capital": "actuarial.solvency.run_off.capital",
    "actuarial.words.counted": "errors.counted",
    "auto.coherence.common_slope": "procedures.auto.version_1.members.common_slope",
    "auto.coherence.later_change": "procedures.auto.version_1.members.later_change",
    "auto.lessons.lessons_of": "procedures.auto.version_1.training.examples_of",
    "baselines.slopes.own_slopes": "procedures.baselines.levels_and_slopes.population_slopes",
    "cli.account.account_of": "cli.outputs.opening_sentences.opening_sentences",
    "cli.folder.identity_of": "cli.config.identity.identity_of",
    "cli.outlook.Outlook": "cli.outputs.run_forecast.RunForecast",
    "cli.outlook.outlook_of": "cli.outputs.run_forecast.run_forecast_of",
    "cli.own_code.own_code": "cli.config.user_code.user_code_digests",
    "cli.own_config.with_own_config": "cli.config.user_config.with_user_config",
    "cli.suite.holds_suites": "cli.config.idle_settings.holds_suites",
    "evaluation.ranking.cause_of": "evaluation.runner.cause_of",
    "evaluation.ranking.failure_of": "evaluation.runner.failure_of",
    "forecast.with_poisson_noise": "forecast.paths.with_poisson_noise",
    # Users find every model in `models`, also those that are built on top of that package.
    "models.Average": "procedures.Average",
    "models.Calibrated": "procedures.Calibrated",
    "models.ClusteredCoherence": "procedures.ClusteredCoherence",
    "models.CommonTrend": "procedures.CommonTrend",
    "models.DivisiveACF": "procedures.DivisiveACF",
    "models.FuzzySearch": "procedures.FuzzySearch",
    "models.KMeansCAE": "procedures.KMeansCAE",
    "models.LikelihoodRatioCAE": "procedures.LikelihoodRatioCAE",
    "models.NeuralLeeCarter": "procedures.NeuralLeeCarter",
    "models.Parametric": "procedures.Parametric",
    "models.Reconciled": "procedures.Reconciled",
    "models.TwoWindow": "procedures.TwoWindow",
    "models.fuzzy_cae": "procedures.fuzzy_cae",
    "models.locally_coherent": "procedures.locally_coherent",
    "models.BMS": "procedures.baselines.BMS",
    "models.Boosted": "procedures.baselines.Boosted",
    "models.Chronos": "procedures.baselines.Chronos",
    "models.Flow": "procedures.baselines.Flow",
    "models.HyndmanUllah": "procedures.baselines.HyndmanUllah",
    "models.LeeMiller": "procedures.baselines.LeeMiller",
    "models.Naive": "procedures.baselines.Naive",
    "models.ProductRatio": "procedures.baselines.ProductRatio",
    "models.Relative": "procedures.relative.Relative",
    "models.Trend": "procedures.baselines.Trend",
    "models.Auto": "procedures.auto.Auto",
    "report.run_report.comparison_report": "report.pages.comparison_report.comparison_report",
    "training.factor.implicit.follows_deaths": "training.factor.fitted.follows_deaths",
    "training.factor.implicit.with_deaths": "training.factor.fitted.with_deaths",
    "training.factor.indices.projected_indices": "training.factor.fitted.projected_indices",
    "training.fitted.Procedure": "training.procedure.Procedure",
    "training.fitted.forecast_frame": "training.jump_off.forecast_frame",
    "training.fitted.only_populations_of": "training.jump_off.only_populations_of",
    "training.fitted.read_fitted": "training.storage.predictors.read_fitted",
    "training.fitted.report_empty_cells": "training.empty_cells.report_empty_cells",
    "training.fitted.report_fitted_starts": "training.jump_off.report_fitted_starts",
    "training.fitted.with_exposure_of": "training.jump_off.with_exposure_of",
    "training.neural.bagging.bootstrap_sample": "training.neural.bagging.plan.bootstrap_sample",
    "training.neural.bagging.chunk_for": "training.neural.hardware.memory.chunk_for",
    "training.neural.noise.Fit": "training.neural.prediction.Fit",
    "training.neural.prediction.own_variance": "training.neural.prediction.stated_variance",
    "training.neural.sharding.device_memory": "training.neural.hardware.memory.device_memory",
    "training.neural.sharding.launched_rank": "_utils.launch.launched_rank",
    "training.neural.sharding.members_that_fit": "training.neural.hardware.memory.members_that_fit",
}

_PREFIX = "mortorch."
_FIRST_MODULE_PATHS = {new: old for old, new in reversed(MODULES.items())}
# The modules that have to answer for an old name or an old submodule, whether or not they still exist.
_FORWARDERS = {*MODULES, *(path.rpartition(".")[0] for path in (*MODULES, *NAMES))} - {""}


def with_released_paths(settings: Any) -> Any:
    """Plain settings with the paths of our classes and functions as they were first released.

    Paths enter the hashes by which stored runs are recognised, and a move must not change those.
    """
    if isinstance(settings, dict):
        return {key: with_released_paths(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [with_released_paths(value) for value in settings]
    if isinstance(settings, str) and settings.startswith(_PREFIX):
        module, _, name = settings.removeprefix(_PREFIX).rpartition(".")
        if module in _FIRST_MODULE_PATHS:
            return f"{_PREFIX}{_FIRST_MODULE_PATHS[module]}.{name}"
    return settings


def old_submodule(package: str, name: str) -> ModuleType | None:
    """The module that was once `package.name`, if there was one."""
    path = f"{package}.{name}"
    return import_module(path) if path.removeprefix(_PREFIX) in MODULES else None


class _Forwarder(ModuleType):
    """A module that looks up in the table what it does not hold itself."""

    def __getattr__(self, name: str) -> Any:
        path = self.__name__.removeprefix(_PREFIX)
        if moved := NAMES.get(f"{path}.{name}"):
            module, _, new_name = moved.rpartition(".")
            return getattr(import_module(_PREFIX + module), new_name)
        if (
            PathFinder.find_spec(f"{self.__name__}.{name}", vars(self).get("__path__", []))
            and f"{path}.{name}" not in MODULES
        ):
            raise AttributeError(f"the module {self.__name__}.{name} has not been imported")
        if path in MODULES and name == "__all__":
            return self._exports()
        if path in MODULES and not name.startswith("__"):
            found = vars(import_module(_PREFIX + MODULES[path])).get(name, self)
            # An old submodule comes before a new one of the same name, but not before a function.
            if not isinstance(found, ModuleType) or (found is not self and f"{path}.{name}" not in MODULES):
                return found
        if submodule := old_submodule(self.__name__, name):
            return submodule
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def _exports(self) -> list[str]:
        path = self.__name__.removeprefix(_PREFIX)
        held = vars(import_module(_PREFIX + MODULES[path]))
        left = [old.rpartition(".")[2] for old in NAMES if old.rpartition(".")[0] == path]
        return list(held.get("__all__") or [*(name for name in held if not name.startswith("_")), *left])

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the old module `actuarial.life_table` must not hide the function of that name.
        if not isinstance(value, _OldModule):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, (self.__name__,)  # launchers pickle the modules that a user's function names


class _OldModule(_Forwarder):
    """A module that has no file any more. A patch of one of its names reaches the code, and so does its undoing."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.__unpatched__: dict[str, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or isinstance(value, _OldModule):
            super().__setattr__(name, value)
        else:
            self.__unpatched__.setdefault(name, getattr(self, name, None))
            setattr(self._successor(), name, value)

    def __delattr__(self, name: str) -> None:
        setattr(self, name, self.__unpatched__[name])

    def _successor(self) -> ModuleType:
        return import_module(_PREFIX + MODULES[self.__name__.removeprefix(_PREFIX)])

    def __dir__(self) -> list[str]:
        return self._exports()


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in _FORWARDERS:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # an update may leave an old folder behind, with its caches
            return ModuleSpec(name, self, is_package=True)
        spec.loader_state, spec.loader = spec.loader, self
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name) if spec.origin is None else _Forwarder(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if (spec := module.__spec__) and spec.origin:
            module.__loader__ = spec.loader = spec.loader_state
            spec.loader_state.exec_module(module)


def serve_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
