_target_: mortorch.dynamics.ARIMA
order: null # [p,d,q]; null searches
constant: true
max_order: 5
