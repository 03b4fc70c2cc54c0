_target_: mortorch.dynamics.TransitoryJumps
