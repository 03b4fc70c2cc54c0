# @package _global_
# Schnürch (2022), section 5.5.6: annuities and term assurances under the eight treatments.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.valuations
