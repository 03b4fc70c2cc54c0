# Richman and Wüthrich (2021), and Perla et al. (2021).
defaults:
  - hmd
  - _self_

name: richman_wuthrich
countries: [AUS, AUT, BEL, BGR, BLR, CAN, CHE, CZE, DNK, ESP, EST, FIN, FRATNP, GBRTENW, GBR_NIR, GBR_SCO, GRC, HUN,
  IRL, ISL, ISR, ITA, JPN, LTU, LUX, LVA, NLD, NOR, NZL_NM, POL, PRT, RUS, SVK, SVN, SWE, TWN, UKR, USA]
ages: [0, 99]
origins: [1999]
horizon: 17
history: 10
zeros: mean
metric: mse
figures: # a mean over the populations' own scores, unless `across` says otherwise
  mean_mse_e4: {score: mse, scale: 1e4}
  median_mse_e4: {score: mse, scale: 1e4, across: median}
  mse_e4_55_90_female: {score: mse, scale: 1e4, ages: [55, 90], sex: female, across: cells}
  mse_e4_55_90_male: {score: mse, scale: 1e4, ages: [55, 90], sex: male, across: cells}
  mape_55_90_female: {score: mape, scale: 100, ages: [55, 90], sex: female, across: cells}
  mape_55_90_male: {score: mape, scale: 100, ages: [55, 90], sex: male, across: cells}
published:
  lc_svd: {mean_mse_e4: 5.50, median_mse_e4: 2.48, mse_e4_55_90_female: 1.03, mse_e4_55_90_male: 2.76,
    mape_55_90_female: 16.4, mape_55_90_male: 23.0}
  deep: {mean_mse_e4: 2.68, median_mse_e4: 1.38} # one run, as model=deep is
  deep ensemble: {mean_mse_e4: 2.53, mse_e4_55_90_female: 0.274, mse_e4_55_90_male: 1.001, mape_55_90_female: 8.34,
    mape_55_90_male: 10.17}
  # These are probably the figures of one-step forecasts, and so out of reach; see docs/reference/papers.md.
  lcconv: {mean_mse_e4: 2.24, mse_e4_55_90_female: 0.216, mse_e4_55_90_male: 0.529, mape_55_90_female: 7.56,
    mape_55_90_male: 6.99}
