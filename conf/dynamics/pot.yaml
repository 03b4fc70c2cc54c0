_target_: mortorch.dynamics.PeaksOverThreshold
