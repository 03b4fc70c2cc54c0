level: 0.95
process: true
drift: true
paths: 5000
