defaults:
  - common@_here_: settings
  - _self_

quantity:
  _target_: mortorch.actuarial.DivergenceIndex
  first: ???
  second: ???
  first_ages: [75, 85]
  second_ages: [55, 65]
  year: null
  period: 8
