_target_: mortorch.models.APCI
link: log # or logit
