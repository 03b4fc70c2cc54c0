_target_: mortorch.models.CommonFactor
method: likelihood # or svd
pooling: equal
groups: common
