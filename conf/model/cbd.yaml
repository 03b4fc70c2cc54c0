_target_: mortorch.models.CBD
link: log # or logit
