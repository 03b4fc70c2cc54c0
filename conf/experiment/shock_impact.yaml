# @package _global_
# Schnürch (2022), sections 5.3.2-5.3.5: contract values with the real 2020 against those with its best estimate.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.impact
published:
  LC by SVD, in the jump-off year, annuity: {change: -0.09, of: POL_male, widening: 2.01}
  LC by SVD, in the jump-off year, assurance: {change: 0.29, of: ITA_male, widening: 2.26}
  LC by SVD, a year before, annuity: {widening: 2.47}
  LC by SVD, a year before, assurance: {widening: 2.49}
  LC by Poisson, in the jump-off year, annuity: {change: -0.11, of: POL_male, widening: 2.11}
  LC by Poisson, in the jump-off year, assurance: {change: 0.44, of: ITA_male, widening: 2.83}
  LC by Poisson, a year before, annuity: {widening: 2.92}
  LC by Poisson, a year before, assurance: {widening: 3.03}
  CBD, in the jump-off year, annuity: {change: -0.13, of: POL_male, widening: 1.88}
  CBD, a year before, annuity: {widening: 2.76}
