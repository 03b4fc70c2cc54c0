defaults:
  - gpu
  - _self_

precision: bf16-mixed # 16-mixed on GPUs without bfloat16
