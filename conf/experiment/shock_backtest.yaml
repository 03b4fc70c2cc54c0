# @package _global_
# Thesis 5.5.2 and 5.5.5: fit to 2010, test 2011-2020.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in the thesis
study:
  function: mortorch.cli.experiments.shocks.backtest
