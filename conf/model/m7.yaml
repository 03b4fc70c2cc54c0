_target_: mortorch.models.M7
link: log # or logit
