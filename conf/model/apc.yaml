_target_: mortorch.models.APC
link: log # or logit
