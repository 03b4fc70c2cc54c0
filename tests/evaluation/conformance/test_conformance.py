"""`check_model` passes sound models of a user, and each of its checks catches a faulty one."""

import random
import warnings
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest
import torch
from torch import Tensor, nn

import mortorch
from mortorch import MortalityData, MortorchError, check_model
from mortorch._utils.randomness import normal, stream
from mortorch.evaluation.conformance import CHECKS
from mortorch.models import FactorModel, Neural
from mortorch.models.declaration import FORECASTING, DataNeeds, Declaration, uses
from mortorch.models.factor.terms import Level, Period
from mortorch.training.fitted import Fitted, Holdings, forecast_frame, only_populations_of
from mortorch.training.procedure import Procedure
from mortorch.training.validation import held_out

SPREAD = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class FittedMean(Fitted):
    data: MortalityData
    level: Tensor
    path_spread = SPREAD

    def holdings(self):
        return Holdings(self.data, continues="fit")

    def start(self, data):
        return self.level

    def _forecast(self, horizon, data, intervals, seed):
        grid, jump_off = forecast_frame(self.data, horizon)
        centre = self.start(data)[..., None].expand(grid.shape)

        def sampler(paths, seed):
            return (centre + self.path_spread * normal((paths, *grid.shape), stream(seed), centre)).unbind(-1)

        log_std = torch.full_like(centre, SPREAD)
        forecast = mortorch.Forecast(
            grid, centre.exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed
        )
        return only_populations_of(data, forecast)


class Mean(Procedure):
    """A sound model: the mean rate of the training years."""

    predictor_class = FittedMean

    def declaration(self):
        return Declaration(FORECASTING)

    def level(self, data, options):
        return ((data.deaths * data.mask).sum(-1) / data.exposure.sum(-1)).log()

    def fit(self, data, options):
        return self.predictor_class(data.grid, options.detached(), {}, data, self.level(data, options))


def predicting_by(**members):
    """The sound model with a changed predictor."""
    name = f"FittedMean{next(_numbers)}"
    return type(
        "Changed", (Mean,), {"predictor_class": type(name, (FittedMean,), members | {"__module__": __name__})}
    )()


_numbers = count()


class Undeclared(Mean):
    declaration = Procedure.declaration


class Vanishing(Mean):
    def level(self, data, options):
        return super().level(data, options) - 1000


class DrawsGlobally(Mean):
    def __init__(self, draw):
        self.draw = draw

    def level(self, data, options):
        print("drawing")
        warnings.warn("drawing", stacklevel=1)
        return super().level(data, options) + 0.01 * float(self.draw())


class KeepsWhatIsNotStored(Mean):
    predictor_class = type(
        "FittedWithShift", (FittedMean,), {"shift": 0.0, "start": lambda self, _: self.level + self.shift}
    )

    def fit(self, data, options):
        fitted = super().fit(data, options)
        vars(fitted)["shift"] = 0.1
        return fitted


class RemembersFits(Mean):
    def level(self, data, options):
        return vars(self).setdefault("first_level", super().level(data, options))


class TrainsOnValidation(Undeclared):
    def level(self, data, options):
        return super().level(held_out(data, options.validation)[1], options)


class KnowsTheFuture(Mean):
    def fit(self, data, options):
        return replace(super().fit(data, options), summary={"last_training_year": 2100})


def remembered_start(self, data):
    if data is not None:
        vars(self)["level"] = data.log_rates[..., -1]
    return self.level


class LeansOnTheFirst(Mean):
    def level(self, data, options):
        level = super().level(data, options)
        return (level + level[:1]) / 2


class IgnoresTheMask(Mean):
    def level(self, data, options):
        return (data.deaths.sum(-1) / data.exposure.sum(-1)).log()


class NeedsExposure(Mean):
    def level(self, data, options):
        data.require_exposure("its mean")
        return super().level(data, options)


class DeclaresExposure(NeedsExposure):
    def declaration(self):
        return Declaration(FORECASTING, data=DataNeeds(exposure=True))


class DeclaresTooMuch(Mean):
    def declaration(self):
        return Declaration(FORECASTING | uses("jump_off"))


class DeclaresTooLittle(Mean):
    def level(self, data, options):
        return data.log_rates[..., -1] if options.jump_off == "observed" else super().level(data, options)


class Drift(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.change = nn.Parameter(0.01 * torch.randn(layout.horizon))

    def forward(self, batch):
        return batch.log_rates[..., -1:] + self.change


class CentresOnTheBatch(Drift):
    def forward(self, batch):
        return super().forward(batch) + 0.1 * (batch.log_rates - batch.log_rates.mean(0)).mean(-1, keepdim=True)


class ReadsTheNextExample(Drift):
    """The next window ends with this one's target."""

    def forward(self, batch):
        return super().forward(batch).roll(-1, 0)


FAULTY = [
    ("forecast", Vanishing(), "not above 0"),
    ("seed", DrawsGlobally(lambda: torch.rand(())), "changes the rates"),
    ("seed", DrawsGlobally(lambda: np.random.rand()), "changes the rates"),
    ("seed", DrawsGlobally(lambda: random.random()), "changes the rates"),
    ("save_and_load", KeepsWhatIsNotStored(), "loading changes the rates"),
    ("test_years", KnowsTheFuture(), "up to 2100"),
    ("test_years", RemembersFits(), "an earlier fit"),
    ("test_years", predicting_by(start=remembered_start), "an earlier forecast"),
    ("test_years", TrainsOnValidation(), "validation years"),
    ("test_years", Neural(ReadsTheNextExample), "the deaths of that year"),
    ("batch", Neural(CentresOnTheBatch), "other examples"),
    ("population_order", LeansOnTheFirst(), "a new fit in another order"),
    ("population_order", Neural(ReadsTheNextExample), "the same predictor"),
    ("missing_cells", IgnoresTheMask(), "changes the rates"),
    ("paths", predicting_by(path_spread=1.5 * SPREAD), "below the 10% quantile"),
    ("holdings", predicting_by(holdings=lambda self: Holdings(self.data, continues="data")), "continues its data"),
    ("holdings", predicting_by(holdings=lambda self: Holdings(self.data, has_module=True)), "no module"),
    ("holdings", predicting_by(holdings=lambda self: Holdings(self.data, has_paths=False)), "has_paths is false"),
    ("data_needs", NeedsExposure(), "allows rates without exposures"),
    ("settings", DeclaresTooMuch(), "^jump_off is declared, but changes nothing$"),
    ("settings", DeclaresTooLittle(), "^jump_off is said to have no effect, but changes the rates[^;]*$"),
]


@pytest.mark.parametrize(("check", "model", "detail"), FAULTY)
def test_a_faulty_model_fails(check, model, detail):
    table = check_model(model, checks=[check])
    assert table["passed"].tolist() == [False]
    assert table["detail"].str.contains(detail).all(), table["detail"][0]


def test_every_check_has_a_faulty_model():
    assert {check for check, *_ in FAULTY} == set(CHECKS)


@pytest.mark.parametrize("model", [Mean(), Undeclared(), DeclaresExposure()])
def test_a_sound_procedure_passes(model):
    table = check_model(model)
    assert table.columns.tolist() == ["check", "passed", "detail"]
    assert table["check"].tolist() == list(CHECKS)
    assert table["passed"].all(), table.to_string()
    skipped = table["check"][table["detail"].str.startswith("does not apply: ")].tolist()
    assert skipped == (["batch", "data_needs", "settings"] if isinstance(model, Undeclared) else ["batch"])


class DriftWithSpread(Drift):
    def forward(self, batch):
        return torch.distributions.Normal(super().forward(batch), 0.05 + self.change.abs())


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Neural(Drift, horizon=3), Neural(DriftWithSpread, horizon=3), FactorModel([Level(), Period()])]
)
def test_a_sound_module_or_list_of_terms_passes(model):
    table = check_model(model)
    assert table["passed"].all(), table.to_string()


def test_it_is_quiet_and_leaves_the_global_generators_alone(capfd):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = check_model(DrawsGlobally(lambda: torch.rand(()) + np.random.rand() + random.random()))
    assert table["check"][~table["passed"]].tolist() == ["seed"]
    assert (states(), caught, tuple(capfd.readouterr())) == (before, [], ("", ""))


def test_data_and_keywords_reach_the_fits(small):
    seen = set()

    class Watched(Mean):
        def level(self, data, options):
            seen.add((data.years[-1], options.seed, options.trainer.max_epochs))
            return super().level(data, options)

    check_model(Watched(), small, checks=["forecast"], seed=7, trainer={"max_epochs": 9})
    assert seen == {(2006, 7, 9)}


def test_an_error_of_the_model_fails_the_checks_and_is_not_raised():
    table = check_model(predicting_by(start=lambda *_: 1 / 0), checks=["forecast", "paths"])
    assert table["detail"].tolist() == ["ZeroDivisionError: division by zero"] * 2
    assert not table["passed"].any()


def test_wrong_arguments_are_refused(small):
    with pytest.raises(MortorchError, match="must be an instance"):
        check_model(Mean)
    with pytest.raises(MortorchError, match="each of checks must be one of forecast"):
        check_model("lc", checks=["sead"])
    with pytest.raises(MortorchError, match="more than 6 periods"):
        check_model("lc", small.select(years=(2000, 2005)))


@pytest.mark.parametrize("name", ["lc", "trend", "neural", "average"])
def test_a_model_of_each_family_passes_what_the_slow_tests_check_for_all(name):
    table = check_model(name, checks=["test_years", "batch", "population_order", "paths", "holdings", "data_needs"])
    assert table["passed"].all(), table.to_string()
