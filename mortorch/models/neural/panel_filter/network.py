"""The network that sets the laws of each row from the evidence, as a module on the `Panel` interface."""

import math
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Count, checked
from mortorch._utils.randomness import normal, stream
from mortorch._utils.storable import Storable
from mortorch.models.neural.panel_filter.evidence import FEATURES, evidence_of, unrest_of
from mortorch.models.neural.panel_filter.kalman import Gaussian, Transition
from mortorch.models.neural.panel_filter.kinds import KINDS, kinds_of, mixed
from mortorch.models.neural.panel_filter.knots import BAND_KNOTS, SLOPES, STATE_KNOTS, hats, placed
from mortorch.models.neural.panel_filter.laws import CrisisLaws, FineLaws, Laws
from mortorch.models.neural.panel_filter.outlook import Outlook
from mortorch.models.neural.panel_filter.prior import COMMON_MEMORY, Prior, assumed_prior
from mortorch.models.neural.panel_filter.series import Counts, Series, Split
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout
from mortorch.models.neural.wrappers.heads import Paths

SEX_SIGNS = {"female": -1.0, "male": 1.0}
_FADING = tuple(part for part in STATE_KNOTS if part != "level")


class _Spread(NamedTuple):
    """An untrained network gives a standard deviation of `usual` size, scaled by the evidence that it `follows`."""

    usual: float
    follows: str


_SPREADS = {
    "level": _Spread(0.012, "turns"),
    "turn": _Spread(0.003, "turns"),
    "trend": _Spread(0.0015, "decades"),
    "year": _Spread(0.012, "years"),
    "crisis": _Spread(0.004, "years"),
    "overall start": _Spread(0.25, "overall"),
    "broad start": _Spread(0.2, "broad"),
    "narrow start": _Spread(0.08, "narrow"),
    "fine start": _Spread(0.015, "fine"),
    "fine walk": _Spread(0.003, "fine"),
    "cohort": _Spread(0.015, "fine"),
    "cell": _Spread(0.015, "fine"),
}
# Over how many years of age each part of the first level is alike.
_START_REACHES = {"overall start": 1e3, "broad start": 18.0, "narrow start": 5.0}

# How the spreads follow from the evidence.
_FOLLOWED_SHARE = 0.75  # of the log size of the evidence, in an untrained network
_WIDEST_LOG_FACTOR = 4.0  # between a spread and its usual size
_CONTEXT_KNOTS = (0, 4, 15, 25, 40, 55, 70, 85, 100)
_FEWEST_AND_MOST_DEATHS, _USUAL_DEATHS, _ENOUGH_YEARS = (30, 3e5), 2e4, 25  # they scale a row's size and length
_GENERAL_INPUTS = 4  # the sex, the size, the shortness and a constant
_INPUTS, _WIDTH = len(FEATURES) + len(_CONTEXT_KNOTS) + _GENERAL_INPUTS, 24
_EVIDENCE_GAIN, _HIDDEN_GAIN = 0.3, 0.5  # what the evidence adds is learned more slowly than the usual sizes

# The laws while all parameters are 0.
_USUAL_MEMORIES = {"turn": 0.75, "year": 0.15, "crisis": 0.55, "cohort": 0.97}  # the share that is left after a year
_USUAL_SHARES = (0.3, 0.6, 0.1)  # of a shock's variance: for all ages, for near ages, and for one knot
_USUAL_REACH = 20.0  # the years of age that count as near
_INFANT_GAP = 15.0  # the years of age that are added between infants and children
_USUAL_TRAVEL = {"level": 0.05, "turn": 0.5, "trend": 0.5}  # the share of a part that moves on with its cohort
_USUAL_CRISIS = {"per_surprise": 0.01, "known": 0.01, "doubt": 0.3}  # as in `CrisisLaws`
_USUAL_BETWEEN_SEXES = (0.8, 0.7)  # as in `Outlook`

# What is not learned.
# By kind. Training sees too few eras to learn that trends turn: left to it, they last, and far bounds become absurd.
_TREND_MEMORIES = (COMMON_MEMORY, COMMON_MEMORY, 0.94)
_FIRST_TRAVELLING_AGE = 26
_KNOWN_CRISIS_IN_DEVIATIONS = 0.3  # its variance, relative to that in a whole
_USUAL_UNREST = 0.06  # the size of a population's turns
_ASSUMED_EXPOSURE = 1e5  # of each cell, in a batch of rates alone


def _around(usual: Any, change: Tensor) -> Tensor:
    """Shares that are `usual` while their parameter `change` is 0."""
    return (change + change.new_tensor(usual).logit()).sigmoid()


@checked()
class PanelFilter(nn.Module, Storable):
    """The network of `auto`: a Kalman filter for a whole panel, whose variances a small network sets.

        log m[population] = prior + whole + deviation[population]

    The populations of one sex form a whole. Each whole and each deviation has a level, two slopes that fade, passing
    shocks, and effects of single ages and cohorts. The network sets their variances from how restless the series and
    its siblings have been. So regions keep close to their nation, and unlike populations follow their own data.

    Every parameter is 0 at a sound starting value. A call maps a `PanelBatch` to joint `Paths`.

    Args:
        layout: That of the data, as `Panel` gives it. Without one, batches are of single years, and of females and
            males in that order.
        paths: The number of paths that a call returns.
    """

    level: Tensor
    recent_pace: Tensor
    long_run_pace: Tensor
    year: Tensor

    def __init__(self, layout: PanelLayout | None = None, paths: Count = 8) -> None:
        super().__init__()
        self.paths, self.year_step = paths, layout.year_step if layout else 1
        self.signs = [SEX_SIGNS.get(sex or "", 0.0) for sex in (*(layout.sexes if layout else SEX_SIGNS), None)]
        for name, table in assumed_prior(layout)._asdict().items():
            self.register_buffer(name, table)

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, device="cpu"))

        self.direct = parameter(1 + KINDS, _INPUTS, len(_SPREADS))  # for all rows, and then for each kind
        self.to_hidden = nn.Parameter(
            normal((_INPUTS + KINDS, _WIDTH), stream("panel filter"), self.direct) / _INPUTS**0.5
        )
        self.from_hidden = parameter(_WIDTH, len(_SPREADS))
        self.gaps = parameter(len(STATE_KNOTS["level"]) - 1)  # they stretch the distances between the knots
        self.reaches = parameter(KINDS, len(STATE_KNOTS))
        self.shares = parameter(KINDS, len(STATE_KNOTS), len(_USUAL_SHARES))
        self.memories = parameter(KINDS, len(_USUAL_MEMORIES))
        self.travel = parameter(KINDS, len(_USUAL_TRAVEL), len(BAND_KNOTS))
        self.first_slopes = parameter(KINDS, len(SLOPES))  # they scale the slopes' first variance
        self.crisis_shape = parameter(KINDS, len(STATE_KNOTS["crisis"]))
        self.crisis_sizes = parameter(len(_USUAL_CRISIS))
        self.between_sexes = parameter(len(_USUAL_BETWEEN_SEXES))

    def learned(self) -> dict[str, Any]:
        return dict(self.state_dict())

    def restore(self, learned: dict[str, Any]) -> None:
        self.load_state_dict(learned, assign=True)

    @property
    def prior(self) -> Prior:
        """What it expects of any population."""
        return Prior(self.level, self.recent_pace, self.long_run_pace, self.year)

    def forward(self, batch: PanelBatch) -> Paths:
        """Joint paths of the log rates, [example, population, age, horizon, path].

        Args:
            batch: Any populations, ages and years.
        """
        counts = self._counts_of(batch)
        outlook, horizon = self.outlook(counts), batch.future_years.shape[-1]
        states = outlook.states(counts.periods - 1)
        errors = outlook.errors(
            states, self.paths, lambda shape: torch.randn(*shape, device=self.year.device).to(self.year)
        )
        years = [
            outlook.of_populations(outlook.moments(state).mean) + error
            for state, error in islice(zip(outlook.course(states, horizon), errors, strict=False), 1, None)
        ]
        log_rates = torch.stack(years, -1) + counts.prior[..., counts.periods :]
        return Paths(log_rates.movedim(0, -1).unflatten(0, batch.sex.shape))

    def _counts_of(self, batch: PanelBatch) -> Counts:
        """All examples side by side, as panels that know nothing of each other."""
        like, examples, populations = self.year, *batch.sex.shape
        example = torch.arange(examples, device=like.device)
        first_ages, sex = batch.ages[0, 0].to(like), like.new_tensor(self.signs)[batch.sex].flatten()
        widths = torch.cat([first_ages.diff(), first_ages.diff()[-1:]]) if len(first_ages) > 1 else 1
        ages, years = first_ages + (widths - 1) / 2, torch.cat([batch.years, batch.future_years], -1).to(like)
        factor = torch.where(batch.has_exposure, 1, _ASSUMED_EXPOSURE).to(like)[..., None, None]
        deaths, exposure = ((factor * counts).flatten(0, 1) for counts in (batch.deaths, batch.exposure))
        first_of_country = (batch.country[:, :, None] == batch.country[:, None]).int().argmax(-1)
        return Counts(
            deaths,
            exposure,
            prior=self.prior.log_rates(sex, ages, years.flatten(0, 1)[:, None] + (self.year_step - 1) / 2),
            ages=ages,
            year_step=self.year_step,
            sex=sex,
            country=(example[:, None] * populations + first_of_country).flatten(),
            whole=(example[:, None] * len(self.signs) + batch.sex).flatten(),
            kin=example.repeat_interleave(len(self.signs)),
            in_crisis=like.new_zeros(examples * len(self.signs), deaths.shape[-1]),
            studied=deaths.shape[-1],
        )

    def outlook(self, counts: Counts) -> Outlook:
        """The panel as the network understands it, from which forecasts follow.

        Args:
            counts: The panel.
        """
        populations = Series.of(counts)
        split = Split.of(populations, counts, _USUAL_UNREST * unrest_of(populations, counts).exp())
        evidence = evidence_of(split.series, counts)
        kinds = kinds_of(counts, split, evidence)
        laws = self._laws(counts, kinds, self._log_spreads(split.series, counts, evidence, kinds))
        return Outlook(counts, split, laws, _around(_USUAL_BETWEEN_SEXES, self.between_sexes))

    def _log_spreads(self, rows: Series, counts: Counts, evidence: Tensor, kinds: Tensor) -> dict[str, Tensor]:
        """The logs of the standard deviations [row, knot of the level], by name."""
        tensor = counts.ages.new_tensor
        knots, precision = tensor(STATE_KNOTS["level"]), rows.precision[..., : counts.studied]
        years = (precision.sum(1) > 0).sum(-1).to(knots) * counts.year_step
        size = ((precision.sum((1, 2)) / years.clamp(min=1)).clamp(*_FEWEST_AND_MOST_DEATHS) / _USUAL_DEATHS).log()
        sex = counts.by_row(counts.summed(counts.sex).sign())
        general = torch.stack([sex / 2, size / 4, (1 - years / _ENOUGH_YEARS).clamp(min=0), torch.ones_like(sex)], -1)
        evidence = hats(knots, tensor(BAND_KNOTS)) @ evidence
        ages = hats(knots, tensor(_CONTEXT_KNOTS)).expand(len(kinds), -1, -1)
        context = torch.cat([ages, general[:, None].expand(-1, len(knots), -1)], -1)

        followed = tensor([[feature == spread.follows for spread in _SPREADS.values()] for feature in FEATURES])
        inputs = torch.cat([evidence, context, kinds[:, None].expand(-1, len(knots), -1)], -1)
        direct = self.direct[0] + mixed(kinds, self.direct[1:]) / 2
        logs = (
            evidence @ (_FOLLOWED_SHARE * followed / followed.sum(0))
            + torch.cat([_EVIDENCE_GAIN * evidence, context], -1) @ direct
            + _HIDDEN_GAIN * (inputs @ self.to_hidden).tanh() @ self.from_hidden
        )
        logs = _WIDEST_LOG_FACTOR * (logs / _WIDEST_LOG_FACTOR).tanh()
        return {name: logs[..., place] + math.log(_SPREADS[name].usual) for place, name in enumerate(_SPREADS)}

    def _laws(self, counts: Counts, kinds: Tensor, log_spreads: Mapping[str, Tensor]) -> Laws:
        knots = {part: counts.ages.new_tensor(at) for part, at in STATE_KNOTS.items()}
        level, memories = knots["level"], self._memories()
        # Distances between ages are learned, since some neighbours have little in common.
        gaps = (level.diff() + _INFANT_GAP * (level[1:] == 1)) * self.gaps.exp()
        places = nn.functional.pad(gaps.cumsum(0), (1, 0))
        correlations, shocks = {}, {}
        for part, at in knots.items():
            correlations[part] = mixed(kinds, self._correlations(part, hats(at, level) @ places))
            shocks[part] = _scaled(correlations[part], (log_spreads[part] @ hats(at, level).T).exp())

        first = self._first_covariances(kinds, shocks, memories) | {"level": _first_level(kinds, log_spreads, places)}
        zeros = level.new_zeros(len(kinds), sum(map(len, knots.values())))
        year = Transition(mixed(kinds, self._transitions(knots, memories)), Gaussian(zeros, _block_diagonal(shocks)))
        basis = hats(counts.ages, level)
        return Laws(
            start=Gaussian(zeros, _block_diagonal(first)),
            step=year.repeated(counts.year_step),
            readout=torch.cat([hats(level, at) * (part not in SLOPES) for part, at in knots.items()], 1),
            basis=basis,
            fine=_fine_laws(counts, log_spreads, basis, kinds @ memories["cohort"]),
            crisis=self._crisis_laws(counts, kinds, correlations["crisis"]),
        )

    def _first_covariances(
        self, kinds: Tensor, shocks: Mapping[str, Tensor], memories: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The parts that fade start from what their shocks add up to in the long run."""
        first = {part: shocks[part] / (1 - (kinds @ memories[part])[:, None, None] ** 2) for part in _FADING}
        for place, part in enumerate(SLOPES):
            first[part] = first[part] * (kinds @ self.first_slopes[:, place]).exp()[:, None, None]
        return first

    def _crisis_laws(self, counts: Counts, kinds: Tensor, correlations: Tensor) -> CrisisLaws:
        per_surprise, known, doubt = kinds.new_tensor(list(_USUAL_CRISIS.values())) * self.crisis_sizes.exp()
        share = kinds @ kinds.new_tensor([1, 1, _KNOWN_CRISIS_IN_DEVIATIONS])
        covariance = placed(_scaled(correlations, (kinds @ self.crisis_shape).exp()), "crisis")
        return CrisisLaws(covariance, per_surprise, known * counts.by_row(counts.in_crisis) * share[:, None], doubt)

    def _memories(self) -> dict[str, Tensor]:
        """The share [kind] of each part that is left after a year."""
        memories = dict(zip(_USUAL_MEMORIES, _around(list(_USUAL_MEMORIES.values()), self.memories).T, strict=True))
        return memories | {"trend": self.memories.new_tensor(_TREND_MEMORIES)}

    def _correlations(self, part: str, places: Tensor) -> Tensor:
        """Between the shocks of a part at its knots, [kind, knot, knot]."""
        number = list(STATE_KNOTS).index(part)
        shares = (self.shares[:, number] + places.new_tensor(_USUAL_SHARES).log()).softmax(-1)
        for_all, for_near, for_one = shares.T[..., None, None]
        near = _near(places, _USUAL_REACH * self.reaches[:, number, None, None].exp())
        return for_all + for_near * near + for_one * torch.ones_like(places).diag()

    def _transitions(self, knots: Mapping[str, Tensor], memories: Mapping[str, Tensor]) -> Tensor:
        """The matrices [kind, state, state] of one year."""
        blocks = {part: torch.ones_like(at).diag().expand(KINDS, -1, -1) for part, at in knots.items()}
        for place, (part, usual) in enumerate(_USUAL_TRAVEL.items()):
            at = knots[part]
            share = _around(usual, self.travel[:, place]) @ hats(at, at.new_tensor(BAND_KNOTS)).T
            share = share * (at >= _FIRST_TRAVELLING_AGE)
            blocks[part] = torch.lerp(blocks[part], hats(at - 1, at), share[..., None])
        blocks |= {part: blocks[part] * memories[part][:, None, None] for part in _FADING}
        slopes = sum(placed(hats(knots["level"], knots[part]), "level", part) for part in SLOPES)
        return _block_diagonal(blocks) + slopes


def _first_level(kinds: Tensor, log_spreads: Mapping[str, Tensor], places: Tensor) -> Tensor:
    """Its covariance [row, knot, knot]. A whole may lie anywhere, so all its ages share a further variance of 1."""
    is_whole = 1 - kinds[:, -1]
    return is_whole[:, None, None] + sum(
        _scaled(_near(places, reach), log_spreads[name].exp()) for name, reach in _START_REACHES.items()
    )


def _fine_laws(counts: Counts, log_spreads: Mapping[str, Tensor], basis: Tensor, cohort_memory: Tensor) -> FineLaws:
    start, walk, cohort, cell = (
        (2 * log_spreads[name] @ basis.T).exp() for name in ("fine start", "fine walk", "cohort", "cell")
    )
    ages, years = counts.ages, counts.year_step
    ageing = hats(ages - years, ages).T * (ages - years >= ages[0])
    return FineLaws(start, walk * years, cohort, cell, ageing, cohort_memory[:, None] ** years)


def _near(places: Tensor, reach: Tensor | float) -> Tensor:
    return (-(((places[:, None] - places) / reach) ** 2) / 2).exp()


def _scaled(correlations: Tensor, deviations: Tensor) -> Tensor:
    return deviations[..., :, None] * correlations * deviations[..., None, :]


def _block_diagonal(blocks: Mapping[str, Tensor]) -> Tensor:
    """A matrix [..., state, state] from one block for each part of the state."""
    return torch.stack([placed(block, part) for part, block in blocks.items()]).sum(0)
