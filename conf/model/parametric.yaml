_target_: mortorch.models.Parametric
module:
  _target_: hydra.utils.get_class
  path: mortorch.procedures.parametric.neural_lee_carter.NeuralLeeCarterModule # your own class; add its arguments as +model.NAME=VALUE
