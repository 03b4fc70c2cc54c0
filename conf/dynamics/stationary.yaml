_target_: mortorch.dynamics.StationaryAR1
