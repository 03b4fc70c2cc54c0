level: 0.95
process: true
drift: true
poisson: false
bootstrap: null # semiparametric or residual
parameters: true
replicates: 1000
paths: 5000
