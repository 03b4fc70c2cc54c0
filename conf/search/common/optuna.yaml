hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 50
    n_jobs: 1
    sampler:
      seed: 0 # so that a repeated command replays the finished trials and goes on
ensemble:
  size: 2
intervals:
  noise: false
trainer:
  schedule: constant
report: false
