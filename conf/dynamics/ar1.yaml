_target_: mortorch.dynamics.AR1
differenced: false
constant: true
correlation: independent
