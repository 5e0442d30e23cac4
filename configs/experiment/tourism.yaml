# @package _global_
# The deep forecaster on the monthly Tourism series, scored on the competition's test split.
defaults:
  - override /data: tourism
  - override /model: deep_state
  - override /optimizer: adam

data:
  holdout: 24
model:
  log_shift: 0.1
optimizer:
  lr: 0.01
  batch_size: 32
  weight_decay: 0.1
  clip: 1.0
trainer:
  max_epochs: 30
  precision: 32-true
