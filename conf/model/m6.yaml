_target_: mortorch.models.M6
link: log # or logit
