# @package _global_
defaults:
  - override /dynamics: arima

model:
  _target_: mortorch.procedures.CommonTrend
  base: cbd
  strategy: rank # or sim, geo, kmeans
  max_lag: 10
  validation_years: 8
  groups: region # for geo
  k: 8 # for kmeans
