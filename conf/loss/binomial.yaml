_target_: mortorch.training.losses.Binomial
