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
from mortorch.models.neural.panel_filter.knots import BAND_KNOTS, SLOPES, STATE_KNOTS, hats, placed
from mortorch.models.neural.panel_filter.laws import CrisisLaws, FineLaws, Laws
from mortorch.models.neural.panel_filter.outlook import Outlook
from mortorch.models.neural.panel_filter.prior import COMMON_MEMORY, PRIOR_AGES, Prior
from mortorch.models.neural.panel_filter.series import Counts, Series, Split
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout
from mortorch.models.neural.wrappers.heads import Paths

SEX_SIGNS = {"female": -1.0, "male": 1.0}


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
_START_REACHES = {"overall start": 1e3, "broad start": 18.0, "narrow start": 5.0}
_USUAL_MEMORIES = {"turn": 0.75, "year": 0.15, "crisis": 0.55, "cohort": 0.97}
# By kind. Training sees too few eras to learn that trends turn: left to it, they last, and far bounds become absurd.
_TREND_MEMORIES = (COMMON_MEMORY, COMMON_MEMORY, 0.94)
_USUAL_SHARES = (0.3, 0.6, 0.1)  # of a shock's variance: for all ages, for near ages, and for one knot
_USUAL_REACH, _INFANT_GAP = 20.0, 15.0
_USUAL_TRAVEL = {"level": 0.05, "turn": 0.5, "trend": 0.5}  # the share of a part that moves on with its cohort
_FIRST_TRAVELLING_AGE = 26
_USUAL_CRISIS = {"per_surprise": 0.01, "known": 0.01, "doubt": 0.3}
_KNOWN_CRISIS_IN_DEVIATIONS = 0.3
_USUAL_BETWEEN_SEXES = (0.8, 0.7)
_USUAL_UNREST = 0.06
_FOLLOWED_SHARE, _WIDEST_LOG_FACTOR = 0.75, 4.0
_CONTEXT_KNOTS = (0, 4, 15, 25, 40, 55, 70, 85, 100)
_FEWEST_AND_MOST_DEATHS, _USUAL_DEATHS, _ENOUGH_YEARS = (30, 3e5), 2e4, 25
_INPUTS, _WIDTH = len(FEATURES) + len(_CONTEXT_KNOTS) + 4, 24
_EVIDENCE_GAIN, _HIDDEN_GAIN = 0.3, 0.5  # what the evidence adds is learned more slowly than the usual sizes
_KINDS = 3  # the mean of many nations, one nation, and a deviation
_SIBLINGS_TURNS = len(FEATURES) - 1 - FEATURES[::-1].index("turns")
_REGIONS_TURNS, _KIND_SHARPNESS = -1.2, 3.0  # parts that turn less than this are regions of one nation
_ASSUMED_PACE, _ASSUMED_EXPOSURE = 0.015, 1e5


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
        for name, table in _assumed_prior(layout)._asdict().items():
            self.register_buffer(name, table)

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, device="cpu"))

        self.direct = parameter(1 + _KINDS, _INPUTS, len(_SPREADS))  # for all rows, and then for each kind
        self.to_hidden = nn.Parameter(
            normal((_INPUTS + _KINDS, _WIDTH), stream("panel filter"), self.direct) / _INPUTS**0.5
        )
        self.from_hidden = parameter(_WIDTH, len(_SPREADS))
        self.gaps = parameter(len(STATE_KNOTS["level"]) - 1)
        self.reaches = parameter(_KINDS, len(STATE_KNOTS))
        self.shares = parameter(_KINDS, len(STATE_KNOTS), len(_USUAL_SHARES))
        self.memories = parameter(_KINDS, len(_USUAL_MEMORIES))
        self.travel = parameter(_KINDS, len(_USUAL_TRAVEL), len(BAND_KNOTS))
        self.first_slopes = parameter(_KINDS, len(SLOPES))
        self.crisis_shape = parameter(_KINDS, len(STATE_KNOTS["crisis"]))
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
            self.prior.log_rates(sex, ages, years.flatten(0, 1)[:, None] + (self.year_step - 1) / 2),
            ages,
            self.year_step,
            sex,
            (example[:, None] * populations + first_of_country).flatten(),
            (example[:, None] * len(self.signs) + batch.sex).flatten(),
            example.repeat_interleave(len(self.signs)),
            like.new_zeros(examples * len(self.signs), deaths.shape[-1]),
            deaths.shape[-1],
        )

    def outlook(self, counts: Counts) -> Outlook:
        """The panel as the network understands it, from which forecasts follow.

        Args:
            counts: The panel.
        """
        populations = Series.of(counts)
        split = Split.of(populations, counts, _USUAL_UNREST * unrest_of(populations, counts).exp())
        evidence = evidence_of(split.series, counts)
        kinds = _kinds(counts, split, evidence)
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
        direct = self.direct[0] + _mixed(kinds, self.direct[1:]) / 2
        logs = (
            evidence @ (_FOLLOWED_SHARE * followed / followed.sum(0))
            + torch.cat([_EVIDENCE_GAIN * evidence, context], -1) @ direct
            + _HIDDEN_GAIN * (inputs @ self.to_hidden).tanh() @ self.from_hidden
        )
        logs = _WIDEST_LOG_FACTOR * (logs / _WIDEST_LOG_FACTOR).tanh()
        return {name: logs[..., place] + math.log(_SPREADS[name].usual) for place, name in enumerate(_SPREADS)}

    def _laws(self, counts: Counts, kinds: Tensor, log_spreads: Mapping[str, Tensor]) -> Laws:
        ages, tensor = counts.ages, counts.ages.new_tensor
        knots = {part: tensor(at) for part, at in STATE_KNOTS.items()}
        level, is_whole, memories = knots["level"], 1 - kinds[:, -1], self._memories()
        # Distances between ages are learned, since some neighbours have little in common.
        places = nn.functional.pad(
            ((level.diff() + _INFANT_GAP * (level[1:] == 1)) * self.gaps.exp()).cumsum(0), (1, 0)
        )
        correlations = {
            part: _mixed(kinds, self._correlations(part, hats(at, level) @ places)) for part, at in knots.items()
        }
        shocks = {
            part: _scaled(correlations[part], (log_spreads[part] @ hats(at, level).T).exp())
            for part, at in knots.items()
        }

        first = {part: shocks[part] / (1 - (kinds @ memories[part])[:, None, None] ** 2) for part in list(knots)[1:]}
        first |= {
            part: first[part] * (kinds @ self.first_slopes[:, place]).exp()[:, None, None]
            for place, part in enumerate(SLOPES)
        }
        first["level"] = is_whole[:, None, None] + sum(
            _scaled(_near(places, reach), log_spreads[name].exp()) for name, reach in _START_REACHES.items()
        )
        start, noise = (_joined({part: placed(blocks[part], part) for part in knots}) for blocks in (first, shocks))
        zeros = start.new_zeros(start.shape[:-1])
        step = Transition(_mixed(kinds, self._transitions(knots, memories)), Gaussian(zeros, noise)).repeated(
            counts.year_step
        )
        readout = torch.cat([hats(level, at) * (part not in SLOPES) for part, at in knots.items()], 1)

        basis, earlier = hats(ages, level), ages - counts.year_step
        fine_start, walk, cohort, cell = (
            (2 * log_spreads[name] @ basis.T).exp() for name in ("fine start", "fine walk", "cohort", "cell")
        )
        ageing = hats(earlier, ages).T * (earlier >= ages[0])
        fine = FineLaws(
            fine_start,
            walk * counts.year_step,
            cohort,
            cell,
            ageing,
            (kinds @ memories["cohort"])[:, None] ** counts.year_step,
        )
        per_surprise, known, doubt = tensor(list(_USUAL_CRISIS.values())) * self.crisis_sizes.exp()
        known = known * counts.by_row(counts.in_crisis) * (kinds @ tensor([1, 1, _KNOWN_CRISIS_IN_DEVIATIONS]))[:, None]
        crisis = placed(_scaled(correlations["crisis"], (kinds @ self.crisis_shape).exp()), "crisis")
        return Laws(Gaussian(zeros, start), step, readout, basis, fine, CrisisLaws(crisis, per_surprise, known, doubt))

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
        blocks = {part: torch.ones_like(at).diag().expand(_KINDS, -1, -1) for part, at in knots.items()}
        for place, (part, usual) in enumerate(_USUAL_TRAVEL.items()):
            at = knots[part]
            share = _around(usual, self.travel[:, place]) @ hats(at, at.new_tensor(BAND_KNOTS)).T
            share = share * (at >= _FIRST_TRAVELLING_AGE)
            blocks[part] = torch.lerp(blocks[part], hats(at - 1, at), share[..., None])
        blocks |= {part: blocks[part] * memories[part][:, None, None] for part in list(knots)[1:]}
        slopes = sum(placed(hats(knots["level"], knots[part]), "level", part) for part in SLOPES)
        return _joined({part: placed(block, part) for part, block in blocks.items()}) + slopes


def _kinds(counts: Counts, split: Split, evidence: Tensor) -> Tensor:
    """The share of each kind in each row, [row, kind]. A whole is one nation if it has one part, or calm ones."""
    is_restless = (_KIND_SHARPNESS * (evidence[counts.wholes :, 0, _SIBLINGS_TURNS] - _REGIONS_TURNS)).sigmoid()
    seen = (counts.exposure > 0).any(-1).any(-1).to(evidence)
    world = counts.summed(seen * split.scale**2 * is_restless) / counts.summed(seen).clamp(min=1)
    wholes = torch.stack([world, 1 - world, torch.zeros_like(world)], -1)
    return torch.cat([wholes, wholes.new_tensor([0, 0, 1]).expand(len(seen), -1)])


def _mixed(kinds: Tensor, by_kind: Tensor) -> Tensor:
    return torch.tensordot(kinds, by_kind, 1)


def _near(places: Tensor, reach: Tensor | float) -> Tensor:
    return (-(((places[:, None] - places) / reach) ** 2) / 2).exp()


def _scaled(correlations: Tensor, deviations: Tensor) -> Tensor:
    return deviations[..., :, None] * correlations * deviations[..., None, :]


def _joined(blocks: Mapping[str, Tensor]) -> Tensor:
    return torch.stack(list(blocks.values())).sum(0)


def _assumed_prior(layout: PanelLayout | None) -> Prior:
    """The mean of the training data, which falls at one pace. `auto` puts what it has measured in its place."""
    ages = torch.arange(PRIOR_AGES, dtype=torch.float32, device="cpu")
    level = hats(ages, ages.new_tensor(layout.ages)) @ layout.mean.to(ages) if layout else torch.zeros_like(ages)
    pace, year = torch.full_like(ages, _ASSUMED_PACE), ages.new_tensor(sum(layout.years) / 2 if layout else 0)
    return Prior(level.repeat(3, 1), pace.repeat(3, 1), pace, year)
