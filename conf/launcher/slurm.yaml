# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    timeout_min: 1440
    cpus_per_task: 4
    mem_gb: 16
    gpus_per_node: null
    array_parallelism: 16
