"""The ages of a suite's second table, in which the models that are meant for old ages compete."""

from collections.abc import Sequence

OLD_AGES = (60, 89)
WHEN_OLD_AGES_APPLY = "if suite.ages is set to a wider range that holds them"


def is_for_old_ages(entry_ages: object, suite_ages: Sequence[int] | None) -> bool:
    """Whether an entry's setting `ages` takes effect. No other range does, since no table would rank it."""
    return isinstance(entry_ages, Sequence) and tuple(entry_ages) == OLD_AGES and has_old_age_table(suite_ages)


def has_old_age_table(suite_ages: Sequence[int] | None) -> bool:
    if suite_ages is None:
        return False
    first, last = suite_ages
    return first <= OLD_AGES[0] and OLD_AGES[1] <= last and (first, last) != OLD_AGES
