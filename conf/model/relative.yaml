_target_: mortorch.models.Relative
whole: auto # the model of the sum of all regions
decay: 0.85 # the weight of a year in a ratio, relative to that of the next year
