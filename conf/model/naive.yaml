_target_: mortorch.models.Naive
