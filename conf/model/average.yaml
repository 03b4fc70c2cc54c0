_target_: mortorch.procedures.Average
models:
  - _target_: mortorch.models.LeeCarter
  - _target_: mortorch.models.APC
weights: null
stack: null # choose the weights on this many last training years
