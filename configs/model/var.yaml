# A stationary vector autoregression of the value columns.
_target_: torchgm.nn.VAR
obs_dim: auto
order: 1
noise: full  # full, diagonal, low_rank or scalar
rank: 1  # of low-rank noise
intercept: true
input_dim: auto
num_series: auto  # null: all series share one set of parameters
values: {}  # starting values, as in +model.values.regression.intercept=0
frozen: {}  # fixed values, as in +model.frozen.regression.intercept=0
