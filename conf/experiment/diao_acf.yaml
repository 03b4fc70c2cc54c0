# @package _global_
# Diao et al. (2021), Tables 2-4.
defaults:
  - /data/sets@data: cmt_24
  - _self_

needs: HMD
data:
  ages: [0, 100]
study:
  function: mortorch.cli.studies.common_trend.diao
  base: acf
  numbers: [2, 3, 4]
published:
  errors:
    female Lee-Carter: {q1: 19.24, median: 45.11, mean: 44.04, q3: 63.86}
    female ACF-AIO: {q1: 20.49, median: 44.91, mean: 43.76, q3: 62.09}
    female ACF-GeoInfo: {q1: 20.95, median: 45.49, mean: 42.96, q3: 63.77}
    female ACF-kmeans: {q1: 18.99, median: 45.77, mean: 41.63, q3: 59.19}
    female SimAvg: {q1: 16.59, median: 39.65, mean: 37.78, q3: 54.00}
    female GeoAvg: {q1: 19.43, median: 38.21, mean: 38.95, q3: 56.67}
    female KmeansAvg: {q1: 15.11, median: 43.79, mean: 39.51, q3: 59.47}
    female RankAvg: {q1: 15.04, median: 40.84, mean: 37.34, q3: 54.73}
    male Lee-Carter: {q1: 28.28, median: 40.85, mean: 49.07, q3: 65.29}
    male ACF-AIO: {q1: 28.28, median: 39.54, mean: 46.90, q3: 65.76}
    male ACF-GeoInfo: {q1: 23.75, median: 37.43, mean: 41.41, q3: 64.02}
    male ACF-kmeans: {q1: 24.35, median: 36.70, mean: 42.31, q3: 58.82}
    male SimAvg: {q1: 23.00, median: 33.67, mean: 36.66, q3: 56.69}
    male GeoAvg: {q1: 26.74, median: 35.76, mean: 37.97, q3: 57.63}
    male KmeansAvg: {q1: 24.80, median: 35.82, mean: 39.69, q3: 58.38}
    male RankAvg: {q1: 24.40, median: 31.61, mean: 35.58, q3: 56.11}
  wins:
    female SimAvg: {Lee-Carter: 23 to 1, ACF-AIO: 22 to 1, ACF-GeoInfo: 17 to 0, ACF-kmeans: 16 to 3}
    female GeoAvg: {Lee-Carter: 13 to 0, ACF-AIO: 15 to 1, ACF-GeoInfo: 13 to 3, ACF-kmeans: 12 to 4}
    female KmeansAvg: {Lee-Carter: 15 to 1, ACF-AIO: 15 to 2, ACF-GeoInfo: 15 to 3, ACF-kmeans: 11 to 3}
    female RankAvg: {Lee-Carter: 21 to 2, ACF-AIO: 19 to 2, ACF-GeoInfo: 16 to 1, ACF-kmeans: 14 to 2}
    male SimAvg: {Lee-Carter: 24 to 0, ACF-AIO: 20 to 0, ACF-GeoInfo: 16 to 4, ACF-kmeans: 15 to 4}
    male GeoAvg: {Lee-Carter: 16 to 3, ACF-AIO: 13 to 3, ACF-GeoInfo: 10 to 9, ACF-kmeans: 11 to 7}
    male KmeansAvg: {Lee-Carter: 19 to 0, ACF-AIO: 17 to 0, ACF-GeoInfo: 10 to 5, ACF-kmeans: 10 to 9}
    male RankAvg: {Lee-Carter: 24 to 0, ACF-AIO: 21 to 0, ACF-GeoInfo: 14 to 3, ACF-kmeans: 17 to 3}
  lags:
    AUS: {female: 0.13, male: 0}
    AUT: {female: -1.22, male: -1.91}
    BEL: {female: 0.26, male: 0.13}
    CAN: {female: 3.09, male: 0.83}
    CHE: {female: -1.30, male: -1.61}
    CZE: {female: -1.35, male: -1.96}
    DNK: {female: -0.83, male: 0}
    ESP: {female: 0.48, male: -0.70}
    FIN: {female: -0.39, male: -0.78}
    FRATNP: {female: 0.74, male: 0.74}
    GBRTENW: {female: 1.91, male: 2.91}
    GBR_SCO: {female: -1.70, male: -1.96}
    HUN: {female: -1.52, male: -1.74}
    ITA: {female: 0.04, male: 1.35}
    JPN: {female: 2.83, male: 4.61}
    NLD: {female: 0.17, male: 1.43}
    NOR: {female: -2.00, male: -0.83}
    NZL_NP: {female: -1.70, male: -0.87}
    POL: {female: 0.17, male: 0.70}
    PRT: {female: -0.09, male: -0.39}
    SVK: {female: 0.57, male: -0.61}
    SWE: {female: 1.65, male: 0.39}
    TWN: {female: -1.52, male: -1.65}
    USA: {female: 1.57, male: 1.91}
