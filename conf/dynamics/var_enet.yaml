_target_: mortorch.dynamics.VAR
order: 4
l1_ratio: 0.9
penalty: null # chosen by cross-validation
folds: 10
correlation: full
