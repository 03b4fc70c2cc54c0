_target_: mortorch.models.Chronos
name: amazon/chronos-2 # on the Hugging Face hub, such as the much faster amazon/chronos-bolt-small, or a folder
horizon: 64 # the most periods that can be forecast
