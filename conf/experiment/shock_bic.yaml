# @package _global_
# Schnürch (2022), sections 5.5.3 and 5.5.4: the BIC of the eight treatments, and regime probabilities.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.bic
