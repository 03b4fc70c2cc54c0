_target_: mortorch.training.losses.AbsoluteError
scale: null # log, rate or logit; by default that of the model's output
age_weighted: false
