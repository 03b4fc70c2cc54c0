# @package _global_
# Checks a GPU against the CPU and times both: mortorch experiment=device_check trainer=gpu
ensemble:
  size: 32
trainer:
  max_epochs: 3
study:
  function: mortorch.cli.studies.device.check
