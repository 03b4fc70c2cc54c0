_target_: mortorch.models.Auto
weights: auto # train, shipped, or auto: shipped weights, unless the data ends before the earliest
coherent: true # rates rise with age from 40, and adult male rates stay above female ones
pandemic: true # take the excess of 2020-2022 as passing
version: 2 # 1 is the former design
