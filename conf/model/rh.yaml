_target_: mortorch.models.RenshawHaberman
link: log
cohort_loading: constant # or free
hunt_villegas: false
smoothing: 0.0
