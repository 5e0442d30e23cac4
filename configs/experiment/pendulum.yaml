# @package _global_
# A pendulum's angle from noisy frames at irregular times; see docs/examples.md.
# Run it from the root of a clone, which has the examples.
defaults:
  - override /optimizer: adam

data:
  _target_: examples.pendulum.data.Pendulums
  train: 48000
  validation: 5000
  test: 10000
  batch_size: 16
  seed: ${seed}
model:
  _target_: examples.pendulum.models.Tracker
  memory:
    _target_: examples.pendulum.memory.Twice
    first: {_target_: examples.pendulum.memory.Filter, codes: 8, states: 3}
    second: {_target_: examples.pendulum.memory.Filter, codes: "${..first.codes}", states: 3}
    width: 128
  width: 64
  beta: 0.5
optimizer:
  lr: 0.01
  weight_decay: 0.01
  clip: 1.0
trainer:
  max_epochs: 1  # no film is seen twice, so none is learned by heart
  precision: 32-true
  callbacks:
    - _target_: examples.pendulum.report.Report
