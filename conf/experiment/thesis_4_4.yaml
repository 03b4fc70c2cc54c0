# @package _global_
# Schnürch (2022), Table 4.4: fit to 1996, test 1997-2016. Israel and Slovenia lack 20 years of history.
defaults:
  - thesis_models
  - _self_

data:
  test_years: [1997, 2016]
  test_countries: [AUS, AUT, BLR, CAN, CZE, DNK, DEUTE, GBRTENW, EST, FRATNP, HUN, ISL, JPN, LVA, LTU,
    NLD, GBR_NIR, POL, GBR_SCO, SVK, ESP, SWE, CHE, USA, DEUTW]
compare:
  LC10: null
  CNN: model=cnn ensemble.size=10
  anchored: model=anchored
published:
  LC20: {mse: 18.9e-5, mae: 7.8e-3, mdape: 0.111, deviance: 69.0, picp: 0.676, mpiw: 0.024}
  ACF: {mse: 14.9e-5, mae: 7.4e-3, mdape: 0.110, deviance: 64.3, picp: 0.578, mpiw: 0.016}
  FFNN: {mse: 14.4e-5, mae: 6.9e-3, mdape: 0.106, deviance: 59.5, picp: 0.850, mpiw: 0.027}
  LSTM: {mse: 21.2e-5, mae: 8.8e-3, mdape: 0.124, deviance: 83.6, picp: 0.603, mpiw: 0.020}
  CNN: {mse: 9.1e-5, mae: 5.7e-3, mdape: 0.082, deviance: 94.7, picp: 0.925, mpiw: 0.030}
