_target_: mortorch.models.Custom
module:
  _target_: hydra.utils.get_class
  path: mortorch.models.neural.wrappers.custom.LinearFilter # your own class; add its arguments as +model.NAME=VALUE
window: 10
scaling: standard
