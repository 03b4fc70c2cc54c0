# @package _global_
defaults:
  - override /dynamics: ets

model:
  _target_: mortorch.models.ProductRatio
  order: 6 # principal components
  smooth: true # smooth each year's log rates in age first
  first_year: null # leave out earlier years
  groups: country # or all: the populations that must not diverge
