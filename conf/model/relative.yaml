_target_: mortorch.models.Relative
whole: null # the model of the sum of all regions; null is version 1 of auto
decay: 0.85 # the weight of a year in a ratio, relative to that of the next year
