# @package _global_
# The baseline for experiment=pendulum: the same films, encoder and steps, with GRUs.
defaults:
  - pendulum

model:
  memory:
    first: {_target_: examples.pendulum.memory.GRU, states: 64}
    second: {_target_: examples.pendulum.memory.GRU, states: 64}
    skip: true
