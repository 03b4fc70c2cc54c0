_target_: mortorch.models.Hybrid
factor_model:
  _target_: mortorch.models.LeeCarter
hidden: 32 # units of each population's network
shrinkage: 0.1 # the penalty on the size of the correction
