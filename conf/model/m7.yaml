_target_: mortorch.models.M7
link: log # or logit
# +model.fixed_age_shape=true keeps the part of the cohort effect that is an age profile out of the projection
