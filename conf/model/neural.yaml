_target_: mortorch.models.Neural
module:
  _target_: hydra.utils.get_class
  path: mortorch.models.neural.wrappers.example_module.ChangeNetwork # your own class; add its arguments as +model.NAME=VALUE
window: 10
horizon: 5 # years that the module predicts at once; forecasts may be longer
covariates: ${covariates}
