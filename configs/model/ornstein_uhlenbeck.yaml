# A random walk that is pulled back to a mean, seen through noise at any times.
_target_: torchgm.nn.GaussianProcess
process:
  _target_: torchgm.nn.OrnsteinUhlenbeck
noise: true
input_dim: auto
num_series: auto  # null: all series share one set of parameters
values: {}  # starting values, as in +model.values.noise.variance=0.1
frozen: {}  # fixed values, as in +model.frozen.noise.variance=0.1
