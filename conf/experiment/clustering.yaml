# @package _global_
# Schnürch, Kleinow and Korn (2021), Tables 1-3; for ages 18-52, Schnürch (2022), Tables 3.4-3.6.
defaults:
  - /data/sets@data: ten
  - _self_

needs: HMD
data:
  train_years: [1948, 1987]
  test_years: [1988, 2007]
study:
  function: mortorch.cli.studies.common_age_effect.clustering
  age_ranges: [[53, 87], [18, 52]]
published:
  53-87:
    ACF (SVD): {n_parameters: 1299, bic: -75684,
      bias: 5.92e-3, mae: 6.77e-3, mape: 20.91e-2, rmse: 9.65e-3}
    CAE (cPCA): {n_parameters: 774, bic: -78483,
      bias: 5.97e-3, mae: 6.72e-3, mape: 19.95e-2, rmse: 9.80e-3}
    ILC (SVD): {n_parameters: 1080, bic: -77550,
      bias: 5.94e-3, mae: 6.76e-3, mape: 20.40e-2, rmse: 9.99e-3}
    ILC (MLE): {log_likelihood: -86791, n_parameters: 1080, bic: 183893,
      bias: 6.01e-3, mae: 6.75e-3, mape: 20.38e-2, rmse: 10.05e-3}
    CAE (MLE): {log_likelihood: -91299, n_parameters: 774, bic: 189988,
      bias: 6.14e-3, mae: 6.75e-3, mape: 19.64e-2, rmse: 9.82e-3}
    k-means: {log_likelihood: -87584, n_parameters: 876, bic: 183532,
      bias: 6.04e-3, mae: 6.68e-3, mape: 20.29e-2, rmse: 9.94e-3,
      clusters: AUS CAN GBR_NP NZL_NP USA | AUT | CHE FRATNP SWE | DNK}
    ACF-based: {log_likelihood: -90986, n_parameters: 842, bic: 190009,
      bias: 6.06e-3, mae: 6.68e-3, mape: 19.98e-2, rmse: 9.65e-3,
      clusters: AUS AUT CAN CHE FRATNP GBR_NP SWE USA | DNK | NZL_NP}
    likelihood ratio: {log_likelihood: -88233, n_parameters: 978, bic: 185803,
      bias: 6.37e-3, mae: 7.01e-3, mape: 20.04e-2, rmse: 10.58e-3,
      clusters: AUS | AUT DNK | CAN | CHE | FRATNP GBR_NP | NZL_NP | SWE USA}
    fuzzy k=2: {log_likelihood: -87983, n_parameters: 816, bic: 183756,
      bias: 5.90e-3, mae: 6.47e-3, mape: 19.63e-2, rmse: 9.43e-3,
      clusters: AUS CAN DNK GBR_NP NZL_NP USA | AUT CHE FRATNP SWE}
    fuzzy by BIC: {log_likelihood: -87054, n_parameters: 894, bic: 182643,
      bias: 6.03e-3, mae: 6.76e-3, mape: 20.27e-2, rmse: 10.16e-3,
      clusters: AUS CAN GBR_NP NZL_NP | AUT FRATNP SWE | CHE USA | DNK}
  18-52:
    ACF (SVD): {n_parameters: 1372, bic: -50477,
      bias: 0.191e-3, mae: 0.353e-3, mape: 20.72e-2, rmse: 0.508e-3}
    CAE (cPCA): {n_parameters: 774, bic: -53834,
      bias: 0.208e-3, mae: 0.373e-3, mape: 21.13e-2, rmse: 0.545e-3}
    ILC (SVD): {n_parameters: 1080, bic: -52638,
      bias: 0.231e-3, mae: 0.391e-3, mape: 21.99e-2, rmse: 0.563e-3}
    ILC (MLE): {log_likelihood: -69384, n_parameters: 1080, bic: 149078,
      bias: 0.177e-3, mae: 0.360e-3, mape: 21.29e-2, rmse: 0.505e-3}
    CAE (MLE): {log_likelihood: -74565, n_parameters: 774, bic: 156518,
      bias: 0.163e-3, mae: 0.321e-3, mape: 20.86e-2, rmse: 0.451e-3}
    k-means: {log_likelihood: -69639, n_parameters: 944, bic: 148291,
      bias: 0.175e-3, mae: 0.360e-3, mape: 21.42e-2, rmse: 0.504e-3,
      clusters: AUS CAN | AUT GBR_NP SWE | CHE FRATNP | DNK | NZL_NP | USA}
    ACF-based: {log_likelihood: -74272, n_parameters: 876, bic: 156907,
      bias: 0.171e-3, mae: 0.331e-3, mape: 20.61e-2, rmse: 0.476e-3,
      clusters: AUS AUT CAN CHE FRATNP GBR_NP USA | DNK | NZL_NP | SWE}
    likelihood ratio: {log_likelihood: -69442, n_parameters: 1012, bic: 148545,
      bias: 0.170e-3, mae: 0.354e-3, mape: 20.82e-2, rmse: 0.493e-3,
      clusters: AUS NZL_NP | AUT DNK | CAN | CHE | FRATNP | GBR_NP | SWE | USA}
    fuzzy k=2: {log_likelihood: -70296, n_parameters: 816, bic: 148382,
      bias: 0.175e-3, mae: 0.350e-3, mape: 20.47e-2, rmse: 0.498e-3,
      clusters: AUS CAN CHE NZL_NP USA | AUT DNK FRATNP GBR_NP SWE}
    fuzzy by BIC: {log_likelihood: -69613, n_parameters: 856, bic: 147397,
      bias: 0.180e-3, mae: 0.356e-3, mape: 20.87e-2, rmse: 0.505e-3,
      clusters: AUS CAN USA | AUT DNK GBR_NP SWE | CHE FRATNP NZL_NP}
