# @package _global_
# Diao et al. (2021), Tables 5-7.
defaults:
  - /data/sets@data: cmt_24
  - _self_

needs: HMD
data:
  ages: [55, 90]
study:
  function: mortorch.cli.studies.common_trend.diao
  base: cbd
  numbers: [5, 6, 7]
published:
  errors:
    female CBD: {q1: 3.61, median: 5.87, mean: 7.37, q3: 11.67}
    female SimAvg: {q1: 5.13, median: 7.96, mean: 10.28, q3: 13.32}
    female GeoAvg: {q1: 4.60, median: 6.50, mean: 8.76, q3: 11.95}
    female KmeansAvg: {q1: 3.97, median: 5.76, mean: 7.61, q3: 11.70}
    female RankAvg: {q1: 3.18, median: 5.76, mean: 6.94, q3: 10.32}
    male CBD: {q1: 2.32, median: 2.88, mean: 3.08, q3: 3.63}
    male SimAvg: {q1: 2.08, median: 3.04, mean: 5.95, q3: 4.38}
    male GeoAvg: {q1: 2.12, median: 2.60, mean: 2.84, q3: 3.69}
    male KmeansAvg: {q1: 2.22, median: 2.54, mean: 2.84, q3: 3.56}
    male RankAvg: {q1: 2.04, median: 2.67, mean: 2.85, q3: 3.38}
  wins:
    female SimAvg: {CBD: 10 to 7}
    female GeoAvg: {CBD: 7 to 8}
    female KmeansAvg: {CBD: 11 to 5}
    female RankAvg: {CBD: 11 to 3}
    male SimAvg: {CBD: 12 to 9}
    male GeoAvg: {CBD: 12 to 6}
    male KmeansAvg: {CBD: 6 to 5}
    male RankAvg: {CBD: 10 to 5}
  lags:
    AUS: {female: 4.48, male: 4.43}
    AUT: {female: 1.17, male: -0.83}
    BEL: {female: 1.65, male: -1.13}
    CAN: {female: 3.91, male: 5.17}
    CHE: {female: 7.04, male: 6.57}
    CZE: {female: -7.30, male: -8.39}
    DNK: {female: -6.04, male: -2.74}
    ESP: {female: 8.26, male: 5.43}
    FIN: {female: 1.48, male: -2.70}
    FRATNP: {female: 7.65, male: 4.13}
    GBRTENW: {female: -2.39, male: -0.39}
    GBR_SCO: {female: -6.04, male: -5.65}
    HUN: {female: -7.91, male: -9.48}
    ITA: {female: 6.00, male: 3.87}
    JPN: {female: 9.48, male: 8.65}
    NLD: {female: -3.17, male: -0.30}
    NOR: {female: 1.65, male: 2.61}
    NZL_NP: {female: -0.13, male: 2.22}
    POL: {female: -7.17, male: -7.78}
    PRT: {female: -0.04, male: -1.87}
    SVK: {female: -6.26, male: -8.57}
    SWE: {female: 0.91, male: 6.43}
    TWN: {female: -4.96, male: -0.91}
    USA: {female: -2.26, male: 1.22}
