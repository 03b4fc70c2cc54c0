_target_: mortorch.models.LiLee
method: svd # or likelihood
pooling: exposure
groups: common
