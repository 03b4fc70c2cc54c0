defaults:
  - common@_here_: settings
  - _self_

capital: true
quantity:
  _target_: mortorch.actuarial.portfolio_of
  interest: 0.01
  holdings: # without a population, a holding is held in each
    - {kind: annuity, age: 65, term: 25, amount: 100}
    - {kind: assurance, age: 60, term: 10, amount: 1000}
