_target_: mortorch.models.TwoTierACF
method: svd # or likelihood
pooling: equal
tier: country
