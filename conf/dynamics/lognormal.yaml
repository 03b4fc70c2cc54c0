_target_: mortorch.dynamics.Lognormal
