# @package _global_
# Schnürch (2022), Table 5.4.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.normality
published:
  AUT_female: {p_2019: 0.624, p_2020: 0.768}
  AUT_male: {p_2019: 0.186, p_2020: 0.025}
  AUT_total: {p_2019: 0.497, p_2020: 0.128}
  BEL_female: {p_2019: 0.280, p_2020: 0.000}
  BEL_male: {p_2019: 0.084, p_2020: 0.000}
  BEL_total: {p_2019: 0.191, p_2020: 0.000}
  FRATNP_female: {p_2019: 0.004, p_2020: 0.030}
  FRATNP_male: {p_2019: 0.044, p_2020: 0.001}
  FRATNP_total: {p_2019: 0.013, p_2020: 0.004}
  ITA_female: {p_2019: 0.187, p_2020: 0.007}
  ITA_male: {p_2019: 0.322, p_2020: 0.000}
  ITA_total: {p_2019: 0.218, p_2020: 0.000}
  POL_female: {p_2019: 0.402, p_2020: 0.000}
  POL_male: {p_2019: 0.686, p_2020: 0.000}
  POL_total: {p_2019: 0.708, p_2020: 0.000}
  ESP_female: {p_2019: 0.828, p_2020: 0.000}
  ESP_male: {p_2019: 0.612, p_2020: 0.000}
  ESP_total: {p_2019: 0.286, p_2020: 0.000}
  SWE_female: {p_2019: 0.685, p_2020: 0.585}
  SWE_male: {p_2019: 0.201, p_2020: 0.008}
  SWE_total: {p_2019: 0.818, p_2020: 0.011}
  CHE_female: {p_2019: 0.891, p_2020: 0.389}
  CHE_male: {p_2019: 0.295, p_2020: 0.042}
  CHE_total: {p_2019: 0.113, p_2020: 0.029}
