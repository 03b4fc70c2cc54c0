"""From the filtered states to the populations' log rates: their means, their variances and joint paths."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.models.neural.panel_filter.kalman import Gaussian, Transition
from mortorch.models.neural.panel_filter.laws import Fine, Laws, State, crisis_part
from mortorch.models.neural.panel_filter.series import Counts, Split

Draw = Callable[[Sequence[int]], Tensor]
"""Gives standard normal values of a shape."""

_FREEDOM, _STUDENT_SCALE = 8, 0.9
TAIL_PROBABILITIES = (0.75, 0.9, 0.975, 0.995, 0.9995)
TAIL_DEVIATIONS = tuple(_STUDENT_SCALE * quantile for quantile in (0.7064, 1.3968, 2.3060, 3.3554, 5.0413))
"""Errors follow Student's t. These are its quantiles, in units of the deviation that training fits as normal."""
_JITTER = {torch.float32: 1e-4, torch.float64: 1e-9}  # relative to each variance


class Moments(NamedTuple):
    """The rows in one period: their `mean` [..., row, age], their smooth part at the `knots`, and their `fine` part."""

    mean: Tensor
    knots: Gaussian
    fine: Fine


class Outlook(NamedTuple):
    """A panel as the network has understood it.

    Args:
        counts: What it has read.
        split: The rows.
        laws: Their state-space models.
        between_sexes: The correlation of the sexes' errors in a whole, and in a deviation.
    """

    counts: Counts
    split: Split
    laws: Laws
    between_sexes: Tensor

    def states(self, first: int) -> list[State]:
        """Those from the period at position `first` on."""
        return list(islice(self.laws.filtered(self.split.series), first, None))

    def moments(self, state: State, step: Transition | None = None, periods: int = 0) -> Moments:
        """After a `step` of so many `periods`, or else in the state's own period."""
        readout, fine = self.laws.readout, self.laws.fine.later(state.fine, periods)
        if step is None:
            knots = state.smooth.mapped(readout)
        else:
            knots = state.smooth.mapped(readout @ step.matrix).plus(step.noise.mapped(readout))
        return Moments(knots.mean @ self.laws.basis.T + fine.age + fine.cohort, knots, fine)

    def of_populations(self, rows: Tensor, power: int = 1) -> Tensor:
        """From [..., row, age] to [..., population, age]: sums of means or, with the power 2, of variances."""
        wholes, deviations = rows.split([self.counts.wholes, len(self.counts.whole)], -2)
        return torch.addcmul(wholes[..., self.counts.whole, :], deviations, self.split.scale[:, None] ** power)

    def variance(self, moments: Moments) -> Tensor:
        """That of the log rates, [..., population, age]."""
        smooth = moments.knots.covariance.flatten(-2) @ self.laws.basis_products.T
        return self.of_populations(smooth + self.laws.fine.lasting_variance(moments.fine) + self.laws.fine.cell, 2)

    def course(self, states: Sequence[State], leads: int) -> Iterator[State]:
        """The states, and then those of so many further periods."""
        yield from states
        smooth, fine = states[-1]
        for _ in range(leads):
            smooth, fine = self.laws.step.of(smooth), self.laws.fine.later(fine)
            yield State(smooth, fine)

    def means(self, states: Sequence[State], leads: int) -> Iterator[Tensor]:
        """The populations' means [population, age] along the `course`, without the cost of its covariances."""
        laws = self.laws
        to_ages, smooth, fine = (laws.basis @ laws.readout).T, states[-1].smooth.mean, states[-1].fine
        for state in states:
            yield self.of_populations(state.smooth.mean @ to_ages + state.fine.age + state.fine.cohort)
        for _ in range(leads):
            smooth, fine = (laws.step.matrix @ smooth[..., None])[..., 0] + laws.step.noise.mean, laws.fine.later(fine)
            yield self.of_populations(smooth @ to_ages + fine.age + fine.cohort)

    def passing_and_cohort(self, state: State) -> tuple[Tensor, Tensor]:
        """What a crisis and what the cohorts add to the log rates, [population, age]."""
        crisis = crisis_part(state.smooth.mean) @ (self.laws.basis @ self.laws.readout).T
        return self.of_populations(crisis), self.of_populations(state.fine.cohort)

    def errors(self, states: Sequence[State], paths: int, draw: Draw) -> Iterator[Tensor]:
        """Joint errors [path, population, age] in the periods of the states, and in all later ones.

        Populations share the errors of their whole, and the sexes of a country a part of theirs. A whole path is
        scaled by one random factor, which gives every error and every sum of errors Student's distribution.
        """
        laws, counts = self.laws, self.counts
        family = torch.cat([counts.kin, counts.wholes + counts.country])
        shared = torch.cat(
            [self.between_sexes[:1].expand(counts.wholes), self.between_sexes[1:].expand(len(counts.sex))]
        )
        shared, rows, ages = shared[:, None, None], len(family), len(counts.ages)
        factor = _STUDENT_SCALE * (draw((paths, 1, _FREEDOM)) ** 2).mean(-1, keepdim=True).rsqrt()

        def shocks() -> Tensor:
            of_families, of_rows = draw((2, rows, paths, laws.readout.shape[1]))
            return shared.sqrt() * of_families[family] + (1 - shared).sqrt() * of_rows

        def shown(smooth: Tensor, fine: Fine) -> Tensor:
            lasting, cell = (
                variance.sqrt()[:, None] for variance in (laws.fine.lasting_variance(fine), laws.fine.cell)
            )
            errors = (smooth @ to_ages).addcmul_(lasting, of_ages).addcmul_(cell, draw((rows, paths, ages)))
            return self.of_populations(errors.transpose(0, 1)) * factor

        to_ages, of_ages, first = (laws.basis @ laws.readout).T, draw((rows, paths, ages)), shocks()
        for state in states:  # several, if some populations end before others
            smooth, fine = first @ _root(state.smooth.covariance).mT, state.fine
            yield shown(smooth, fine)
        root = _root(laws.step.noise.covariance).mT
        while True:
            smooth, fine = torch.baddbmm(smooth @ laws.step.matrix.mT, shocks(), root), laws.fine.later(fine)
            yield shown(smooth, fine)


def _root(covariance: Tensor) -> Tensor:
    jitter = _JITTER[covariance.dtype] * covariance.diagonal(dim1=-2, dim2=-1)
    root: Tensor = torch.linalg.cholesky(covariance + jitter.diag_embed())
    return root
