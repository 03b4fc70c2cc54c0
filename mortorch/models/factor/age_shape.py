"""Frees a cohort effect from standing in for the age profile that its model lacks."""

from dataclasses import replace

import torch

from mortorch.models.factor.constraints import detrend_cohort_effects
from mortorch.models.factor.sharing import Groups
from mortorch.models.factor.structure import Effect, Structure, Values

_NAME = "fixed_age_shape"


def with_fixed_age_shape(structure: Structure, values: Values, degree: int) -> tuple[Structure, Values]:
    """The same rates, with the cohort effect's polynomial of this degree moved into the other terms and an age profile.

    For the cohort c = t - x, c^2 = t^2 - 2 t x + x^2. A model whose period terms are linear in age
    can therefore bend its age profile by x^2 in one way only: by a parabola in the cohort effect,
    which a parabola in the first index and a slope in the second cancel. Dynamics that continue
    the three apart undo that cancellation, and the rates run away. Here x^2 becomes a term of its
    own, which stays as it is. The same holds for c^3 if the period terms are quadratic in age.
    """
    groups = Groups.of("individual", structure.grid, structure.mask.device)
    extended = replace(
        structure,
        effects={**structure.effects, _NAME: Effect("age", groups)},
        products=(*structure.products, (_NAME,)),
    )
    some = next(iter(values.values()))
    flat = torch.zeros(*some.shape[:-2], len(groups), structure.size("age"), dtype=some.dtype, device=some.device)
    return extended, detrend_cohort_effects(extended, values | {_NAME: flat}, degree)
