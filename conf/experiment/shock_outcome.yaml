# @package _global_
# The eight treatments, fitted to 2020 and scored on what happened in 2021-2024.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.outcome
