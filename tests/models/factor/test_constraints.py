"""Each transform keeps the rates, is idempotent, and maps equivalent parameters to one result."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mortorch import models
from mortorch.models import Constraints
from mortorch.models.factor.membership import farthest_apart, variance_maximising
from mortorch.training.factor.statistics import count_parameters
from tests.helpers import close, from_log_rates, randn

DATA = from_log_rates(torch.zeros(6, 7, 9, dtype=torch.float64))
PAIRS = [["P0", "P3"], ["P1", "P2", "P4"], ["P5"]]
MODELS = {
    "lc": models.LeeCarter(),
    "lc 2": models.LeeCarter(order=2),
    "cae": models.CAE(),
    "cae 2, clusters": models.CAE(order=2, clusters=PAIRS),
    "common level": models.CAE(common_level=True),
    "joint kappa": models.JointKappa(),
    "common factor": models.CommonFactor(),
    "li-lee": models.LiLee(),
    "three-way": models.ThreeWayLeeCarter(),
    "rh free": models.RenshawHaberman(cohort_loading="free"),
    **{f"fuzzy {k} {kind}": models.FuzzyCAE(k, kind) for k in (1, 2, 3) for kind in ("imi", "nnvm")},
    **{
        kind.__name__: kind()
        for kind in (models.APC, models.APCI, models.M6, models.M7, models.Plat, models.RenshawHaberman)
    },
}


def draw(structure, seed):
    shapes = {name: structure.observed(name).shape for name in structure.free}
    return {name: 0.5 + randn(*shape, seed=seed + i) / 3 for i, (name, shape) in enumerate(shapes.items())}


def jacobian(structure, values):
    def rates(flat):
        parts = flat.split([effect.numel() for effect in values.values()])
        return structure.log_rates(
            {name: effect.view_as(values[name]) for name, effect in zip(values, parts, strict=True)}
        ).flatten()

    flat = torch.cat([effect.flatten() for effect in values.values()])
    return rates, flat, torch.func.jacfwd(rates)


def equivalent(structure, values, seed):
    """Other parameters with the same rates, found numerically: a step along the null space, then back to the rates."""
    rates, start, slope = jacobian(structure, values)
    inverse, push = torch.linalg.pinv(slope(start), rtol=1e-9), randn(len(start), seed=seed) / 100
    moved = start + push - inverse @ (slope(start) @ push)
    for _ in range(40):
        moved = moved - inverse @ (rates(moved) - rates(start))
    close(rates(moved), rates(start), 1e-11)
    assert (moved - start).abs().max() > 1e-4
    parts = moved.split([effect.numel() for effect in values.values()])
    return {name: effect.view_as(values[name]) for name, effect in zip(values, parts, strict=True)}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([Constraints(), Constraints("first"), Constraints(age="norm")]))
def test_transform(name, seed, constraints):
    model = MODELS[name]
    structure = model.lay_on(DATA)
    values = draw(structure, seed)
    once = model.constrain(structure, values, constraints)
    close(structure.log_rates(once), structure.log_rates(values))
    for source in (once, equivalent(structure, values, seed)):
        for key, effect in model.constrain(structure, source, constraints).items():
            close(effect, once[key], 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_free_parameters_are_the_rank_of_the_jacobian(name):
    structure = MODELS[name].lay_on(DATA.masked(torch.arange(9) == 4))
    _, flat, slope = jacobian(structure, draw(structure, 0))
    assert count_parameters(structure) == torch.linalg.matrix_rank(slope(flat)[structure.mask.flatten()])


@pytest.mark.parametrize(
    ("name", "degree"), [("RenshawHaberman", 0), ("APC", 1), ("M6", 1), ("APCI", 2), ("M7", 2), ("Plat", 2)]
)
def test_cohort_effects_meet_the_usual_constraints(name, degree):
    structure = MODELS[name].lay_on(DATA)
    effect = MODELS[name].constrain(structure, draw(structure, 1), Constraints())["cohort_effect"]
    moments = [(effect * torch.arange(15) ** power).sum(-1).abs().max() for power in range(degree + 2)]
    assert max(moments[:-1]) < 1e-9 < moments[-1]


@pytest.mark.parametrize(("populations", "k"), [(8, 2), (8, 3), (10, 4), (40, 5)])
def test_nnvm_weights_lie_in_the_simplex_and_touch_its_faces(populations, k):
    weights = randn(populations, k).softmax(-1)
    found = weights @ variance_maximising(weights)
    close(found.sum(1), 1)
    close(found.amin(0), 0)
    assert torch.linalg.matrix_rank(found) == k
    assert found.var(0).sum() > weights.var(0).sum()


def test_nnvm_recovers_planted_pure_clusters():
    truth = torch.cat([torch.eye(3, dtype=torch.float64), randn(4, 3).softmax(-1)])
    mixed = truth @ (torch.eye(3) + randn(3, 3, seed=1).softmax(-1)) / 2
    close(mixed @ variance_maximising(mixed), truth)


def test_prototypes_follow_the_thesis():
    points = torch.tensor(np.array([[1, 1.0], [0, 0], [5, 4], [10, 0], [9, 0]]))
    assert farthest_apart(points, 3).tolist() == [1, 3, 2]
