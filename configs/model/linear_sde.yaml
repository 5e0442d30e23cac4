# Stable linear dynamics in continuous time, with every matrix learned.
_target_: torchgm.nn.LinearSDE
state_dim: 2
obs_dim: auto
intercept: true
input_dim: auto
num_series: null  # auto: one set of parameters for each series
values: {}  # starting values, as in +model.values.regression.intercept=0
frozen: {}  # fixed values, as in +model.frozen.regression.intercept=0
