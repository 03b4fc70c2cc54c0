_target_: mortorch.models.M6
link: log # or logit
# +model.fixed_age_shape=false projects the indices and the cohort effect as they are fitted
