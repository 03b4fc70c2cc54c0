_target_: mortorch.models.Plat
link: log
period_terms: 3
