"""Linear Gaussian states: how they move on, and what an observation teaches (Kalman 1960)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Gaussian(NamedTuple):
    """A `mean` [..., state] with its `covariance` [..., state, state]."""

    mean: Tensor
    covariance: Tensor

    def mapped(self, matrix: Tensor) -> Self:
        """The distribution of `matrix` @ state."""
        return type(self)((matrix @ self.mean[..., None])[..., 0], matrix @ self.covariance @ matrix.mT)

    def plus(self, other: "Gaussian") -> Self:
        """The sum of two independent states."""
        return type(self)(self.mean + other.mean, self.covariance + other.covariance)

    def updated(self, readout: Tensor, score: Tensor, information: Tensor) -> Self:
        """After an observation of `readout` @ state.

        It comes as the gradient `score` and the curvature `information` of its log-likelihood at the mean. Unlike a
        covariance of the noise, these stay finite where nothing was observed.
        """
        cross = readout @ self.covariance
        identity = torch.eye(len(readout), dtype=score.dtype, device=score.device)
        solved = torch.linalg.solve(
            identity + information @ (cross @ readout.T), torch.cat([score[..., None], information @ cross], -1)
        )
        changes = cross.mT @ solved
        covariance = self.covariance - changes[..., 1:]
        return type(self)(self.mean + changes[..., 0], (covariance + covariance.mT) / 2)


class Transition(NamedTuple):
    """next state = `matrix` @ state + `noise`, whose mean is the drift."""

    matrix: Tensor
    noise: Gaussian

    def of(self, state: Gaussian) -> Gaussian:
        return state.mapped(self.matrix).plus(self.noise)

    def then(self, later: "Transition") -> Self:
        """Both in one step."""
        return type(self)(later.matrix @ self.matrix, later.of(self.noise))

    def repeated(self, times: int) -> Self:
        return self if times == 1 else self.repeated(times - 1).then(self)
