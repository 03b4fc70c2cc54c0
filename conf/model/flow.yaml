_target_: mortorch.models.Flow
components: 5
