_target_: mortorch.dynamics.RegimeSwitching
