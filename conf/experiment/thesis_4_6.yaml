# @package _global_
# Schnürch (2022), section 4.3.5 with Table 4.6: forecasts from 2006 to 2036, and annuities at 0.9% interest.
defaults:
  - thesis_models
  - _self_

compare:
  LC10: null
  LC20: null
  LC30: model=lc data.last_years=30 data.ages=[60,89] data.countries=${data.test_countries}
study:
  function: mortorch.cli.studies.neural_networks.long_forecasts
  valued: [DEUTW_female, DEUTW_male]
  drawn: [GBRTENW_female, GBRTENW_male]
published:
  LC30, DEUTW_female: {lower: 21.1, value: 21.7, upper: 22.3}
  ACF, DEUTW_female: {lower: 21.3, value: 21.8, upper: 22.2}
  CNN, DEUTW_female: {lower: 20.0, value: 21.3, upper: 22.3}
  FFNN, DEUTW_female: {lower: 21.3, value: 22.1, upper: 22.8}
  LSTM, DEUTW_female: {lower: 21.4, value: 22.3, upper: 23.0}
  LC30, DEUTW_male: {lower: 18.5, value: 19.2, upper: 19.8}
  ACF, DEUTW_male: {lower: 18.7, value: 19.3, upper: 19.9}
  CNN, DEUTW_male: {lower: 17.6, value: 19.5, upper: 21.0}
  FFNN, DEUTW_male: {lower: 18.7, value: 19.7, upper: 20.6}
  LSTM, DEUTW_male: {lower: 18.4, value: 19.2, upper: 20.0}
