_target_: mortorch.dynamics.AR1
differenced: false
correlation: independent
