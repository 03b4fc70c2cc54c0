_target_: mortorch.models.JointKappa
method: likelihood # or svd
pooling: equal
