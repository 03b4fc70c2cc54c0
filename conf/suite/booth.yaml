# Booth, Hyndman, Tickle and de Jong (2006).
defaults:
  - hmd
  - _self_

name: booth
countries: [AUS, CAN, CHE, DNK, FIN, FRATNP, GBRTENW, ITA, NOR, SWE]
ages: [0, 95]
open_age: true
first_year: 1900
origins: [1985]
horizon: 15
metric: log_mae
figures:
  log_mae_male: {score: log_mae, sex: male}
  log_mae_female: {score: log_mae, sex: female}
  e0_mae_male: {score: e0_mae, sex: male}
  e0_mae_female: {score: e0_mae, sex: female}
entries:
  lc_svd: {match_deaths: true}
  bms: {first_year: 1950, min_years: 10}
  hu: {first_year: 1950}
published:
  lc_svd: {log_mae_male: 0.31, log_mae_female: 0.45, e0_mae_male: 0.89, e0_mae_female: 0.66}
  lee_miller: {log_mae_male: 0.17, log_mae_female: 0.17, e0_mae_male: 1.05, e0_mae_female: 0.43}
  bms: {log_mae_male: 0.15, log_mae_female: 0.16, e0_mae_male: 0.69, e0_mae_female: 0.38}
  hu: {log_mae_male: 0.15, log_mae_female: 0.15, e0_mae_male: 0.78, e0_mae_female: 0.54}
