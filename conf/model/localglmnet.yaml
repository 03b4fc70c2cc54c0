_target_: mortorch.models.LocalGLMnet
window: 10
filter_size: 5 # ages and years around a cell that set its weight
