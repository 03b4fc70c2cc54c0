# @package _global_
# Schnürch (2022), section 5.5.7: scores under the five scenarios of appendix 5.C.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.scenarios
  weights: null # by the name of the scenario
