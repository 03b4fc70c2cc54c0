# The entries whose results ship with the package: for each suite, a label and the words of an entry of `compare`.
# Settings come from the papers and from what ten origins may cost. None was chosen by its scores.

short:
  auto: auto
  auto version 1: auto model.version=1 ensemble.size=1
  naive: naive
  trend: trend
  lc: lc
  lee_miller: lee_miller
  bms: bms
  hu: hu
  product_ratio: product_ratio
  flow: flow

  # The factor models share one window: the 20 years that every population has at every origin.
  lc 20 years: lc data.last_years=20
  lc_svd 20 years: lc_svd data.last_years=20
  li_lee 20 years: li_lee data.last_years=20
  acf 20 years: acf data.last_years=20
  two_tier_acf 20 years: two_tier_acf data.last_years=20
  common_factor 20 years: common_factor data.last_years=20
  joint_kappa 20 years: joint_kappa data.last_years=20
  three_way_lc 20 years: three_way_lc data.last_years=20
  cae 20 years: cae data.last_years=20
  cae_svd 20 years: cae_svd data.last_years=20
  fuzzy_cae 20 years: fuzzy_cae data.last_years=20

  # Their papers fit these to adult or old ages only.
  cbd 20 years: cbd data.last_years=20 data.ages=[60,89]
  m6 20 years: m6 data.last_years=20 data.ages=[60,89]
  m7 20 years: m7 +model.fixed_age_shape=true data.last_years=20 data.ages=[60,89]
  apc 20 years: apc data.last_years=20 data.ages=[60,89]
  apci 20 years: apci data.last_years=20 data.ages=[60,89]
  rh 20 years: rh model.hunt_villegas=true data.last_years=20 data.ages=[60,89]
  plat 20 years: plat data.last_years=20 data.ages=[60,89]
  cae_cpca 20 years: cae_cpca data.last_years=20 data.ages=[60,89]
  cae_cpca order 2 20 years: cae_cpca model.order=2 data.last_years=20 data.ages=[60,89]
  cae common level 20 years: cae model.common_level=true data.last_years=20 data.ages=[60,89]
  cae_kmeans 20 years: cae_kmeans model.max_k=10 data.last_years=20 data.ages=[60,89]
  cae_acf 20 years: cae_acf data.last_years=20 data.ages=[60,89]
  cae_lr 20 years: cae_lr data.last_years=20 data.ages=[60,89]
  locally_coherent 20 years: locally_coherent model.groups=ward intervals.paths=500 data.last_years=20 data.ages=[60,89]

  # With over 1,500 pairs, the lags go up to 3 years instead of 10, and no ARIMA model is searched for.
  cmt_cbd short lags: cmt_cbd model.max_lag=3 dynamics=rwd intervals.paths=300 data.last_years=20 data.ages=[60,89]
  cmt_acf short lags: cmt_acf model.max_lag=3 dynamics=rwd dynamics@deviation_dynamics=ar1 intervals.paths=300 data.last_years=20

  boosted 5-year leads: boosted model.horizon=5 model.rows=100000
  chronos bolt-tiny: chronos model.name=amazon/chronos-bolt-tiny
  lc lstm dynamics: lc dynamics=lstm intervals.paths=300 data.last_years=20

  # Networks of one or two members, which train for seconds on recent years. Their papers train for hours.
  # Where a recipe has a small constant learning rate, one cycle makes more of the few steps.
  anchored small: anchored ensemble.size=1 trainer.max_epochs=4 model.horizon=5 data.last_years=40
  lstm small: lstm ensemble.size=2 trainer.max_epochs=7 data.last_years=20
  cnn small: cnn ensemble.size=2 trainer.max_epochs=70 trainer.schedule=one_cycle trainer.learning_rate=0.005 data.last_years=30
  ffnn small: ffnn ensemble.size=1 trainer.max_epochs=10 data.last_years=20
  lcconv small: lcconv ensemble.size=1 trainer.max_epochs=60 trainer.schedule=one_cycle trainer.learning_rate=0.005 data.last_years=30
  deep small: deep trainer.max_epochs=3 trainer.schedule=one_cycle trainer.learning_rate=0.005 data.last_years=20
  localglmnet small: localglmnet ensemble.size=1 trainer.max_epochs=14 data.last_years=30
  transformer small: transformer ensemble.size=1 trainer.max_epochs=12 trainer.batch_size=1 model.horizon=5 data.last_years=30
  neural_lc small: neural_lc trainer.max_epochs=20 data.last_years=20

long:
  auto: auto
  naive: naive
  trend: trend
  flow: flow
  flow 50 years: flow data.last_years=50
  lc 50 years: lc data.last_years=50
  li_lee 50 years: li_lee data.last_years=50
  product_ratio 50 years: product_ratio data.last_years=50

hmd: &nations
  auto: auto
  auto version 1: auto model.version=1 ensemble.size=1
  naive: naive
  trend: trend
  lc 20 years: lc data.last_years=20
  li_lee 20 years: li_lee data.last_years=20
  product_ratio: product_ratio
  flow: flow

recent:
  <<: *nations
  auto version 1: auto model.version=1

regions: &regions
  auto: auto
  naive: naive
  trend: trend
  lc 20 years: lc data.last_years=20
  li_lee 20 years: li_lee data.last_years=20
  cae 20 years: cae data.last_years=20
  relative: relative
  auto reconciled: auto reconcile=true
  trend reconciled: trend reconcile=true
  lc 20 years reconciled: lc data.last_years=20 reconcile=true

regions_deciles:
  <<: *regions
  auto version 1: auto model.version=1

causes:
  auto: auto
  naive: naive
  trend: trend
  lc 20 years: lc data.last_years=20
  li_lee 20 years: li_lee data.last_years=20
  auto reconciled: auto reconcile=true
  trend reconciled: trend reconcile=true
  lc 20 years reconciled: lc data.last_years=20 reconcile=true
