level: 0.95
process: true
drift: true
poisson: false
bootstrap: null # semiparametric or residual
parameters: true
replicates: 1000
paths: 5000
noise: true # networks: a second network for the noise variance
out_of_bag: false
conformal: null
