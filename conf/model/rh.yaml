_target_: mortorch.models.RenshawHaberman
link: log
cohort_loading: constant # or free
hunt_villegas: false # or true, or a list of populations
smoothing: 0.0
# +model.fallback=false keeps a free fit that does not converge
