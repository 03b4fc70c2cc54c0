_target_: mortorch.models.Auto
weights: auto # train, shipped, or auto: train on 20 countries or more, and else take shipped weights
coherent: true # rates rise with age from 40, and adult male rates stay above female ones
pandemic: true # take the excess of 2020-2022 as passing
