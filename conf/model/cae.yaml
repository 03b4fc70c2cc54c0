_target_: mortorch.models.CAE
method: likelihood # or svd, cpca
order: 1
clusters: common # or groups, such as [[AUS,NZL_NP],[SWE]]
common_level: false
smoothing: 0.0
