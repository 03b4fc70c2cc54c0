_target_: mortorch.training.losses.RobustPoisson
trend: 0.03
