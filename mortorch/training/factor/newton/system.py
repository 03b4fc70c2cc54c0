"""The Newton equations of a factor model, solved in time linear in the number of populations.

Parameters are eliminated in three stages: a population's own age effects, which couple only within
an age; its other effects, as one dense block; and last what populations share.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mortorch.models.factor.structure import Values
from mortorch.training.factor.newton.problem import Point, Problem


def _times(first: Tensor | float, second: Tensor | float) -> Any:
    """The product, without a pass over memory where a factor is the number 1."""
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def gradient(problem: Problem, values: Values, slope: Tensor) -> Values:
    """Each population's part of the objective's gradient, [batch, population, position]."""
    structure, parts = problem.structure, {}
    for name in structure.free:
        parts[name] = structure.total_of_product(
            slope, structure.derivative(values, name), structure.effects[name].axis
        )
        if name in problem.penalties:
            rows = problem.penalties[name][..., :-1]
            parts[name] = parts[name] + (rows * problem.violations(values, name)[..., None]).sum(-2)
    return parts


class System:
    """The factorised matrix H + damping diag(H), for `damping` [batch].

    H is the Fisher information, or with `exact` the Hessian. `positive` [batch] says whether the
    matrix is positive definite; if not, solutions are meaningless.
    """

    def __init__(self, problem: Problem, values: Values, point: Point, damping: Tensor, exact: bool = False) -> None:
        structure = self.structure = problem.structure
        self._problem, self._values, self._point, self._exact = problem, values, point, exact
        self._damping = damping[:, None, None]
        effects = {name: structure.effects[name] for name in structure.free}
        individual = [name for name, effect in effects.items() if effect.groups.individual]
        self._by_age = [name for name in individual if effects[name].axis == "age" and name not in problem.penalties]
        self._local = [name for name in individual if name not in self._by_age]
        self._shared = [name for name in effects if name not in individual]
        self._sizes = {name: structure.size(effect.axis) for name, effect in effects.items()}
        self._derivatives = {name: structure.derivative(values, name) for name in effects}
        self._weighted: Values = {}
        self._pivots: list[Tensor] = []
        self._factorise_dense(self._eliminate_ages())

    @property
    def positive(self) -> Tensor:
        return torch.cat([pivots.flatten(1) for pivots in self._pivots], 1).amin(1) > 0

    @property
    def log_determinant(self) -> Tensor:
        return torch.cat([pivots.flatten(1) for pivots in self._pivots], 1).log().sum(1)

    def solve(self, parts: Values) -> Values:
        """From a right-hand side as `gradient` gives it, the solution [batch, group, position]."""
        ages = [parts[name] for name in self._by_age]
        for i in range(len(ages)):
            for j in range(i + 1, len(ages)):
                ages[j] = ages[j] - self._within_age[i][j] * ages[i]
        solution: Values = {}
        if dense := self._local + self._shared:
            rest = torch.cat([parts[name] for name in dense], -1)[..., None, :]
            for of_age, scale, coupling in zip(ages, self._scales, self._coupling, strict=True):
                rest = rest - (of_age * scale)[..., None, :] @ coupling
            solution, rest = self._solve_dense(rest.mT)
        for i in reversed(range(len(ages))):
            step = ages[i] / self._pivots[i]
            if dense:
                step = step - (rest.mT @ self._coupling[i].mT).squeeze(-2) * self._scales[i]
            for j in range(i + 1, len(ages)):
                step = step - self._within_age[i][j] * solution[self._by_age[j]]
            solution[self._by_age[i]] = step
        return solution

    def _bend(self, first: str, second: str) -> Tensor | float | None:
        """The predictor's second derivative, if the matrix has a term for it."""
        bend = self.structure.derivative(self._values, first, second) if self._exact and first != second else 0.0
        return bend if isinstance(bend, Tensor) or bend else None

    def _cells(self, first: str, second: str) -> Tensor:
        if second not in self._weighted:
            self._weighted[second] = _times(self._point.curvature, self._derivatives[second])
        cells: Tensor = _times(self._weighted[second], self._derivatives[first])
        bend = self._bend(first, second)
        return cells if bend is None else cells + _times(self._point.slope, bend)

    def _diagonal(self, first: str, second: str) -> Tensor:
        """The block of two effects on one axis."""
        structure, axis = self.structure, self.structure.effects[first].axis
        factor = _times(self._derivatives[first], self._derivatives[second])
        diagonal = structure.total_of_product(self._point.curvature, factor, axis)
        if (bend := self._bend(first, second)) is not None:
            diagonal = diagonal + structure.total_of_product(self._point.slope, bend, axis)
        if first != second:
            return diagonal
        # A parameter without data has no slope either; any positive pivot leaves it where it is.
        groups = self.structure.effects[first].groups
        unused = groups.spread(groups.total(diagonal, -2), -2) < 1e-200
        return diagonal * (1 + self._damping) + unused

    def _block(self, first: str, second: str) -> Tensor:
        structure = self.structure
        axes = structure.effects[first].axis, structure.effects[second].axis
        if axes[0] == axes[1]:
            block = torch.diag_embed(self._diagonal(first, second))
            if first == second and first in self._problem.penalties:
                rows = self._problem.penalties[first][..., :-1]
                block = block + rows.mT @ rows
            return block
        cells = self._cells(first, second)
        if set(axes) == {"age", "year"}:
            return cells if axes[0] == "age" else cells.mT
        shape = self._sizes[first], self._sizes[second]
        places = (structure.positions(axes[0]) * shape[1] + structure.positions(axes[1])).flatten()
        empty = cells.new_zeros(*cells.shape[:2], shape[0] * shape[1])
        return empty.index_add_(-1, places, cells.flatten(-2)).unflatten(-1, shape)

    def _eliminate_ages(self) -> Tensor | None:
        """Gaussian elimination for all ages at once. Returns what is left for the other effects."""
        names, dense = self._by_age, self._local + self._shared
        within = [{j: self._diagonal(names[i], names[j]) for j in range(i, len(names))} for i in range(len(names))]
        matrix, across = None, []
        if dense:
            upper = {(a, b): self._block(a, b) for i, a in enumerate(dense) for b in dense[i:]}
            rows = [[upper[a, b] if (a, b) in upper else upper[b, a].mT for b in dense] for a in dense]
            matrix = _joined([_joined(row, -1) for row in rows], -2)
            across = [_joined([self._block(name, other) for other in dense], -1) for name in names]
        self._within_age, self._scales, self._coupling = [], [], []
        for i, row in enumerate(within):
            pivot = row[i]
            ratios = {j: row[j] / pivot for j in row if j > i}
            for j, ratio in ratios.items():
                within[j] = {k: entry - ratio * row[k] for k, entry in within[j].items()}
                if dense:
                    across[j] = torch.addcmul(across[j], ratio[..., None], across[i], value=-1)
            if matrix is not None:
                self._scales.append(pivot.rsqrt())
                self._coupling.append(across[i] * self._scales[i][..., None])
                matrix = _less_gram(matrix, self._coupling[i])
            self._pivots.append(pivot)
            self._within_age.append(ratios)
        return matrix

    def _factorise_dense(self, matrix: Tensor | None) -> None:
        count = self._count = sum(self._sizes[name] for name in self._local)
        if matrix is None:
            return
        if self._local:
            self._local_root = self._cholesky(matrix[..., :count, :count])
        if self._shared:
            rest = matrix[..., count:, count:]
            if self._local:
                self._link = torch.linalg.solve_triangular(self._local_root, matrix[..., :count, count:], upper=False)
                rest = rest - self._link.mT @ self._link
            places, blocks, size = self._shared_places
            pairs = (places[:, :, None] * size + places[:, None, :] % size).flatten()
            total = rest.new_zeros(len(rest), blocks * size * size).index_add_(1, pairs, rest.flatten(1))
            self._shared_root = self._cholesky(total.view(-1, blocks, size, size))

    def _cholesky(self, matrix: Tensor) -> Tensor:
        root, failure = torch.linalg.cholesky_ex(matrix, upper=True)  # the faster of the two
        self._pivots.append(root.diagonal(dim1=-2, dim2=-1).square() * (failure == 0)[..., None])
        return torch.as_tensor(root.mT, device=matrix.device)

    @cached_property
    def _shared_places(self) -> tuple[Tensor, int, int]:
        """Where each population's view of the shared effects lies among them, in so many blocks of such a size.

        If all effects are shared by the same groups, each group is a block of its own.
        """
        groups = [self.structure.effects[name].groups.index for name in self._shared]
        apart = all(torch.equal(index, groups[0]) for index in groups)
        places, size = [], 0
        for name, index in zip(self._shared, groups, strict=True):
            within, length = index * (not apart), self._sizes[name]
            places.append(size + within[:, None] * length + torch.arange(length, device=index.device))
            size += (int(within.max()) + 1) * length
        block = groups[0] * apart
        return torch.cat(places, 1) + block[:, None] * size, int(block.max()) + 1, size

    def _solve_dense(self, side: Tensor) -> tuple[Values, Tensor]:
        """The solution by name, and as each population sees it: [batch, population, position, 1]."""
        local, shared = side[..., : self._count, :], side[..., self._count :, :]
        solution: Values = {}
        if self._local:
            local = torch.linalg.solve_triangular(self._local_root, local, upper=False)
        if self._shared:
            if self._local:
                shared = shared - self._link.mT @ local
            places, blocks, size = self._shared_places
            total = shared.new_zeros(len(shared), blocks * size).index_add(1, places.flatten(), shared.flatten(1))
            shared = torch.cholesky_solve(total.view(-1, blocks, size, 1), self._shared_root).flatten(1)[
                :, places, None
            ]
            parts = shared.squeeze(-1).split([self._sizes[name] for name in self._shared], -1)
            for name, part in zip(self._shared, parts, strict=True):
                solution[name] = self.structure.effects[name].groups.mean(part, -2)
            if self._local:
                local = local - self._link @ shared
        if self._local:
            local = torch.linalg.solve_triangular(self._local_root.mT, local, upper=True)
            parts = local.squeeze(-1).split([self._sizes[name] for name in self._local], -1)
            solution |= dict(zip(self._local, parts, strict=True))
        return solution, torch.cat([local, shared], -2)


def _less_gram(matrix: Tensor, rows: Tensor) -> Tensor:
    """matrix - rows' rows, for [batch, population, ...]."""
    flat = rows.flatten(0, 1)
    return torch.baddbmm(matrix.flatten(0, 1), flat.mT, flat, alpha=-1).view(matrix.shape)


def _joined(blocks: list[Tensor], dim: int) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim)
