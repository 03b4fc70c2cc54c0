defaults:
  - common@_here_: settings
  - _self_

quantity:
  _target_: mortorch.actuarial.Dispersion
  age: 85
