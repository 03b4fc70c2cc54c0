# Park (2026).
defaults:
  - hmd
  - _self_

name: park
countries: [AUS, AUT, BEL, BGR, BLR, CAN, CHE, CZE, DEUTE, DEUTW, DNK, ESP, EST, FIN, FRATNP, GBRTENW, GBR_NIR, GBR_SCO,
  GRC, HUN, IRL, ISL, ISR, ITA, JPN, LTU, LUX, LVA, NLD, NOR, NZL_NP, POL, PRT, RUS, SVK, SVN, SWE, TWN, UKR, USA]
ages: [0, 99]
first_year: 1959
origins: [2005]
horizon: 10
history: 10
zeros: 9.0e-6
most: 1.0
metric: log_mse
figures:
  log_mse: {score: log_mse}
entries:
  product_ratio: {groups: all, smooth: false}
published:
  lc_svd: {log_mse: 0.231}
  hu: {log_mse: 0.208}
  product_ratio: {log_mse: 0.181}
  pooled network: {log_mse: 0.168}
