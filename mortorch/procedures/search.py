"""Choosing among candidate models, by BIC or on validation years."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, MortorchWarning, counted, during
from mortorch.evaluation.scores.metrics import cell_errors, summarise
from mortorch.forecast.checks import unchecked
from mortorch.models import FactorModel
from mortorch.models.declaration import Declaration
from mortorch.training.fit import fit_with, restricted
from mortorch.training.fitted import Findings, Fitted
from mortorch.training.module_settings import for_the_solver
from mortorch.training.options import Options
from mortorch.training.procedure import Procedure
from mortorch.training.storage.checkpoint import fingerprint

if TYPE_CHECKING:
    from mortorch.training.lightning.trainable_module import TrainableModule

Criterion = Literal["bic", "validation"]
Setting = tuple[tuple[str, Any], ...]
Candidates = Mapping[Setting, FactorModel]


@contextmanager
def silently() -> Iterator[None]:
    """For trial fits: what matters of their warnings comes again with the final fit."""
    with warnings.catch_warnings(), unchecked():
        warnings.simplefilter("ignore", MortorchWarning)
        yield


def for_trials(options: Options) -> Options:
    trainer = replace(options.trainer.detached(), progress=False)
    # Candidates are compared at their maximum, so validation years have nothing to choose there.
    return replace(options, trainer=trainer, intervals=replace(options.intervals, bootstrap=None), validation=None)


def trial(model: FactorModel, data: MortalityData, options: Options) -> Fitted:
    with silently():
        return fit_with(model, data, for_trials(options))


def clusters_of(labels: Sequence[Any], populations: Sequence[str]) -> list[list[str]]:
    """Lists of names from one label per population, in the order of their first population."""
    pairs = list(zip(populations, labels, strict=True))
    return [[name for name, its_label in pairs if its_label == label] for label in dict.fromkeys(labels)]


def cluster_findings(clusters: Sequence[Sequence[str]], populations: Sequence[str]) -> Findings:
    numbers = {name: number for number, names in enumerate(clusters, 1) for name in names}
    return {"clusters": [{"population": name, "cluster": numbers[name]} for name in populations]}


class Choice(NamedTuple):
    """The chosen model, the `setting` that it stands for, and tables of what was found on the way."""

    model: FactorModel
    setting: dict[str, Any]
    findings: Findings


class Chooser(Procedure):
    """A procedure that ends in one factor model, which it fits or gives as a module."""

    def choose(self, data: MortalityData, options: Options) -> Choice:
        """The model for this data, unfitted.

        Args:
            data: The training data.
            options: The keywords of `mortorch.fit`.
        """
        raise NotImplementedError

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        model, setting, findings = self.choose(data, options)
        fitted = fit_with(model, data, options)
        return replace(fitted, summary=fitted.summary | setting, findings=fitted.findings | findings)

    def trainable(self, data: MortalityData, options: Options) -> "TrainableModule":
        from mortorch.training.factor.gradient.module import factor_module  # imports Lightning

        model, setting, findings = self.choose(data, for_the_solver(options))
        module = factor_module(model, data, options)
        module.setting, module.findings = setting, findings
        return module


@checked("model")
class Search(Chooser):
    """Fits the best of `candidates`.

    With `criterion="validation"` the candidates are made and fitted without the last
    `validation_years` of the training data, and judged by their MSE on those. Of equals, the first
    wins. A candidate that did not converge wins only if none did.

    Args:
        criterion: "bic", or "validation" for the error of a forecast of the last training years.
        validation_years: How many years "validation" holds out.
    """

    def __init__(self, criterion: Criterion = "bic", validation_years: Count = 10) -> None:
        self.criterion, self.validation_years = criterion, validation_years

    def declaration(self) -> Declaration:
        examples = self.examples()
        if not examples:
            return Declaration(gives_module=True)
        return replace(examples[-1].declaration(), settings={}, parts=examples, family="procedure", gives_module=True)

    def examples(self) -> tuple[FactorModel, ...]:
        """A model of each kind that it fits, the final one last. It uses their settings, or declares none."""
        return ()

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        """The model for each setting, and tables of what was found on the way.

        Args:
            data: The training data.
            options: The keywords of `mortorch.fit`.
        """
        raise NotImplementedError

    def final(self, model: FactorModel) -> FactorModel:
        """The model that is fitted once a candidate has won; by default the candidate itself.

        Args:
            model: That candidate.
        """
        return model

    def choose(self, data: MortalityData, options: Options) -> Choice:
        candidates, findings = self.candidates(data, options)
        years = counted(self.validation_years, "year")
        held = f", which holds out the last {years}" if self.criterion == "validation" else ""
        with during(f"the search{held}"):
            scores = self._scores(candidates, data, options)
        best = min(scores, key=lambda setting: (not scores[setting]["converged"], scores[setting][self.criterion]))
        search = [dict(setting) | score | {"chosen": setting == best} for setting, score in scores.items()]
        findings = findings | {"search": search}
        arguments = candidates[best].arguments()
        if clusters := arguments.get("clusters", arguments.get("groups")):
            findings |= cluster_findings(clusters, data.populations)
        return Choice(self.final(candidates[best]), dict(best), findings)

    def _scores(self, candidates: Candidates, data: MortalityData, options: Options) -> dict[Setting, dict[str, Any]]:
        known = data
        if self.criterion == "validation":
            if len(data.years) < self.validation_years + 3:
                raise MortorchError(
                    f"{counted(len(data.years), 'year leaves', 'years leave')} too few "
                    f"beside model.validation_years={self.validation_years}"
                )
            known, options = restricted(data, options, years=(data.years[0], data.years[-self.validation_years - 1]))
            early = self.candidates(known, options)[0]
            candidates = {setting: model for setting, model in early.items() if setting in candidates}
        done: dict[str, dict[str, Any]] = {}
        for model in candidates.values():
            if (key := fingerprint(model)) not in done:
                fitted = trial(model, known, options)
                done[key] = {name: fitted.summary[name] for name in ("n_parameters", "bic", "converged")}
                if known is not data:
                    with silently():
                        cells = cell_errors(fitted.forecast(self.validation_years), data, intervals=False)
                    done[key]["validation"] = summarise(cells)["mse"]
        return {setting: done[fingerprint(model)] for setting, model in candidates.items()}
