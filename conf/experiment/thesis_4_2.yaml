# @package _global_
# Schnürch (2022), Tables 4.2 and 4.3: 54 populations, ages 60-89, fit to 2006, test 2007-2016.
defaults:
  - thesis_models
  - _self_

baseline: LC10
compare:
  anchored: model=anchored
published:
  LC10: {mse: 4.9e-5, mae: 3.7e-3, mdape: 0.057, deviance: 19.5, picp: 0.740, mpiw: 0.012}
  LC20: {mse: 5.5e-5, mae: 4.0e-3, mdape: 0.058, deviance: 21.9, picp: 0.743, mpiw: 0.011,
    populations_won_mse: 0.519, populations_won_mdape: 0.500}
  ACF: {mse: 3.4e-5, mae: 3.3e-3, mdape: 0.055, deviance: 19.7, picp: 0.772, mpiw: 0.010,
    populations_won_mse: 0.611, populations_won_mdape: 0.611}
  FFNN: {mse: 2.6e-5, mae: 3.0e-3, mdape: 0.059, deviance: 32.5, picp: 0.970, mpiw: 0.017,
    populations_won_mse: 0.648, populations_won_mdape: 0.537}
  LSTM: {mse: 5.9e-5, mae: 4.2e-3, mdape: 0.061, deviance: 22.9, picp: 0.860, mpiw: 0.015,
    populations_won_mse: 0.463, populations_won_mdape: 0.463}
  CNN: {mse: 2.9e-5, mae: 3.0e-3, mdape: 0.049, deviance: 30.7, picp: 0.980, mpiw: 0.019,
    populations_won_mse: 0.796, populations_won_mdape: 0.759}
