_target_: mortorch.models.ThreeWayLeeCarter
