_target_: mortorch.training.losses.Poisson
