# @package _global_
# Schnürch (2022), Table 4.1: how well the models of Table 4.2 fit their last ten training years.
defaults:
  - thesis_models
  - _self_

study:
  function: mortorch.cli.studies.neural_networks.goodness_of_fit
  years: [1997, 2006]
published:
  LC10: {mse: 1.9e-5, mae: 2.0e-3, mdape: 0.020, deviance: 1.8}
  LC20: {mse: 2.3e-5, mae: 2.3e-3, mdape: 0.024, deviance: 2.4}
  ACF: {mse: 2.1e-5, mae: 2.2e-3, mdape: 0.024, deviance: 2.3}
  FFNN: {mse: 2.8e-5, mae: 3.0e-3, mdape: 0.043, deviance: 11.7}
  LSTM: {mse: 6.0e-5, mae: 4.5e-3, mdape: 0.060, deviance: 19.1}
  CNN: {mse: 3.7e-5, mae: 3.4e-3, mdape: 0.043, deviance: 12.3}
