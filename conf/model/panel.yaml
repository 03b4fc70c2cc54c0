_target_: mortorch.models.Panel
module:
  _target_: hydra.utils.get_class
  path: mortorch.models.neural.wrappers.example_module.NeighbourNetwork # your own class; add its arguments as +model.NAME=VALUE
window: 10
horizon: 5 # years that the module predicts at once; forecasts may be longer
covariates: ${covariates}
graph: null # a CSV file with the columns source, target and perhaps weight, or with a matrix
features: null # a CSV file with a row for each population or country
populations_per_example: 128 # a larger panel is sampled in training
sampling_seed: 0
