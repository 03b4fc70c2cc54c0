# @package _global_
defaults:
  - override /dynamics: ets

model:
  _target_: mortorch.models.HyndmanUllah
  order: 6 # principal components
  smooth: true # smooth each year's log rates in age first
  first_year: null # leave out earlier years
