defaults:
  - common@_here_: settings
  - _self_

close: true
quantity:
  _target_: mortorch.actuarial.LifeExpectancy
  age: 65
  year: null
  cohort: false
