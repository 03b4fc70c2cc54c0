# @package _global_
# Thesis 5.5.6: annuities and term assurances under the eight treatments.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in the thesis
study:
  function: mortorch.cli.experiments.shocks.valuations
