# @package _global_
# Schnürch (2022), sections 5.5.2 and 5.5.5: fit to 2010, test 2011-2020.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.backtest
