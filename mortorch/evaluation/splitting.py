"""Which cells a model may learn from, and on which it is scored."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, Count, Natural, Wanted, checked
from mortorch.data import MortalityData, cell_weights
from mortorch.data.grid import Labels, Range, check_range
from mortorch.errors import MortorchError, check_choice, listing, warn
from mortorch.training.options import Horizon

DEFAULT_HORIZON = 30
DEFAULT_BACKTEST_HORIZON = 10

Origins = Annotated[Sequence[Count], AtLeast(1), Wanted("a list of one or more years")]


@checked("data")
@dataclass(frozen=True)
class Task:
    """A forecasting task as plain values, apart from any data. Ranges include both ends.

    Args:
        test_years: The first and last year to score.
        train_years: The years to learn from, by default all before `test_years`.
        validation_years: The last training years, which are then held out and scored in place of the test years.
        origins: The jump-off years of a backtest inside the training years.
        horizon: The periods to forecast. A forecast always reaches the scored years.
        last_years: A fit uses only so many years before its jump-off.
        exclude_years: The years that get weight 0.
        clip_cohorts: How many of the oldest cohorts, and of the youngest, get weight 0.
        test_countries: The only countries to score.
        test_ages: The first and last age to score.
        keep_populations: Whether populations without training years stay. Otherwise they are left out, with a warning.
        keep_ages: Whether ages that few people reach stay. Otherwise they join the open age group, with a warning.
    """

    test_years: Range | None = None
    train_years: Range | None = None
    validation_years: Range | None = None
    origins: Origins | None = None
    horizon: Horizon | None = None
    last_years: Count | None = None
    exclude_years: Annotated[Sequence[int], Wanted("a list of years")] = ()
    clip_cohorts: Natural = 0
    test_countries: Labels | None = None
    test_ages: Range | None = None
    keep_populations: bool = False
    keep_ages: bool = False

    def __post_init__(self) -> None:
        for name in ("train_years", "test_years", "validation_years"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_range(f"data.{name}", getattr(self, name)))
        if self.origins is not None:
            object.__setattr__(self, "origins", tuple(self.origins))
        if self.test_years and self.train_years and self.test_years[0] <= self.train_years[1]:
            raise MortorchError(
                f"the test years {self.test_years[0]}-{self.test_years[1]} must come after the training years "
                f"{self.train_years[0]}-{self.train_years[1]}, without overlap"
            )

    @checked()
    def split(self, data: MortalityData) -> "Split":
        """The parts of `data` that this task names.

        Args:
            data: All years, those to score included.
        """
        train_years, scored_years = self._periods(data)
        train = past = within(data, "years", train_years).trimmed()
        if self.last_years is not None:
            train = train.select(years=(train.years[-1] - self.last_years + 1, train.years[-1]))
        if not self.keep_populations:
            train = _without_empty_populations(train)
        if not self.keep_ages and data.has_exposure and data.grid.last_age is None:
            data, train, past = _with_populated_ages(data, train, past)
        # Every model jumps off from the last year that counts.
        counted = train.masked(cell_weights(train, self.exclude_years) == 0).trimmed()
        origin = train.select(countries=self.test_countries, years=(train.years[0], counted.years[-1]))
        horizon, test = self.horizon, None
        if scored_years:
            horizon = max(horizon or 1, (scored_years[1] - origin.trimmed().years[-1]) // data.grid.year_step)
            limits.check_size("the horizon that data.test_years implies", horizon, limits.HORIZON)
            test = within(data.select(origin.populations, ages=self.test_ages), "years", scored_years).trimmed()
        purpose = "validation" if self.validation_years else "test"
        return Split(train, origin, test, horizon or DEFAULT_HORIZON, past, purpose, data, self)

    def _periods(self, data: MortalityData) -> tuple[Range | None, Range | None]:
        """The years to train on and the years to score."""
        train, scored = self.train_years, self.test_years
        if held := self.validation_years:
            end = train[1] if train else scored[0] - 1 if scored else data.grid.last_year
            if held[1] > end:
                raise MortorchError(
                    f"the validation years {held[0]}-{held[1]} must lie within the training years, up to {end}"
                )
            # A run that validates never looks at the test years.
            train, scored = (train[0], held[0] - 1) if train else None, held
        if scored and not train:
            if scored[0] <= data.years[0]:
                raise MortorchError(f"no training years lie before {scored[0]}; the data begins in {data.years[0]}")
            train = data.years[0], min(scored[0] - 1, data.years[-1])
        return train, scored


@dataclass(frozen=True)
class Split:
    """Data, cut as its `task` says.

    Args:
        train: What the models learn from.
        origin: The training years of the populations to forecast.
        test: The cells to score, if any.
        horizon: The periods to forecast.
        past: `train` before `last_years` cuts it.
        purpose: Whether the scored years are for the "test" or for "validation".
        whole: All years, on the same ages.
        task: The settings that made the cut.
    """

    train: MortalityData
    origin: MortalityData
    test: MortalityData | None
    horizon: int
    past: MortalityData
    purpose: str
    whole: MortalityData
    task: Task = Task()

    @property
    def validation(self) -> MortalityData | None:
        """The validation years of all populations and ages of `train`, whether scored or not."""
        years = self.task.validation_years
        return self.whole.select(self.train.populations, years=years) if years else None

    @property
    def shown(self) -> MortalityData:
        """What a report plots. While settings are chosen on validation years, the later ones stay unseen."""
        if self.purpose != "validation" or self.test is None:
            return self.whole
        return self.whole.select(years=(self.whole.years[0], self.test.grid.last_year))


TASK_SETTINGS = tuple(field.name for field in fields(Task))


@checked()
def split(
    data: MortalityData, test_years: Range | None = None, train_years: Range | None = None, **settings: Any
) -> Split:
    """Cuts data into training and test years, as the command does.

    Args:
        data: All years, those to score included.
        test_years: The first and last year to score.
        train_years: The years to learn from, by default all before `test_years`.
        **settings: The other arguments of `Task`.
    """
    for name in settings:
        check_choice("a keyword of split", name, TASK_SETTINGS)
    return Task(test_years, train_years, **settings).split(data)


def within(data: MortalityData, axis: str, bounds: Any) -> MortalityData:
    """A range of "ages" or "years", with a warning if the data does not cover it."""
    part = data.select(**{axis: bounds})
    grid = data.grid
    first, last = (grid.ages[0], grid.last_age or limits.AGE) if axis == "ages" else (grid.years[0], grid.last_year)
    if bounds and (bounds[0] < first or bounds[1] > last):
        warn(f"{axis} {bounds[0]}-{bounds[1]} were asked for, but the data has only {first}-{last}")
    return part


def _without_empty_populations(train: MortalityData) -> MortalityData:
    present = train.observed_populations
    kept = set(present)
    if empty := [name for name in train.populations if name not in kept]:
        warn(f"left out for lack of training years: {listing(empty)}")
        return train.select(present)
    return train


def _with_populated_ages(data: MortalityData, train: MortalityData, past: MortalityData) -> list[MortalityData]:
    """Sums the oldest ages, at which some population is hardly ever alive in training, into the open group."""
    populated = (2 * train.mask.sum(2) >= train.mask.any(1).sum(1, keepdim=True)).all(0).tolist()
    if populated[-1] or not any(populated):
        return [data, train, past]
    ages = data.ages[: len(populated) - populated[::-1].index(True)]
    warn(f"few people reach the oldest ages, so they are summed to {ages[-1]}+; data.ages sets another range")
    return [part.group_ages(ages) for part in (data, train, past)]
