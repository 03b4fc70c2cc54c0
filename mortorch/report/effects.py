"""What the parameters of a factor model mean, for the charts in the browser and for matplotlib."""

_WEIGHT, _LOG_RATE = "Weight", "Change of the log death rate"
# By the start of an effect's name: the label of its values, and what it means.
_EFFECTS = {
    "level": ("Log death rate", "The typical mortality at each age, which the model's other terms move up or down."),
    "age_effect": (
        _WEIGHT,
        "How strongly each age follows the period index. Where this is large and positive, rates fall fastest "
        "when the index falls.",
    ),
    "cluster_effect": (_WEIGHT, "How strongly each age follows the period index, in each cluster of populations."),
    "period_index": (
        "Index, without a unit",
        "The course of mortality over time, which the forecast continues. It moves the rate at each age by as much "
        "as the model lets that age follow it.",
    ),
    "age_trend": (f"{_LOG_RATE} a year", "The steady change at each age. Below 0, rates fall."),
    "cohort_effect": (_LOG_RATE, "How much more or less those born in a year die than their age and period explain."),
    "cohort_loading": (_WEIGHT, "How strongly each age shows the effect of the year of birth."),
}
_OTHER_EFFECT = ("Value", "A fitted parameter of the model.")


def words_for_effect(effect: str) -> tuple[str, str]:
    """The label of its values, and a sentence on what it means."""
    return next((words for start, words in _EFFECTS.items() if effect.startswith(start)), _OTHER_EFFECT)
