# @package _global_
# The deep forecaster on the monthly Tourism series, scored on the competition's test split.
# The settings were chosen on the training years alone; see docs/deep-forecaster.md.
defaults:
  - override /data: tourism
  - override /model: deep_state
  - override /optimizer: adam

data:
  holdout: 24
model:
  log_shift: 0.3
  embedding_dim: 2
  hidden_dim: 16
optimizer:
  lr: 0.02
  batch_size: 16
  weight_decay: 0.1
  clip: 1.0
trainer:
  max_epochs: 20
  precision: 32-true
