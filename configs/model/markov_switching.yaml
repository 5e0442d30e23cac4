# An autoregression whose parameters switch between hidden regimes.
_target_: torchgm.nn.MarkovSwitching
regimes: 2
order: 0
switching: [mean]  # any of mean or intercept, ar, coefficients and variance
obs_dim: auto  # 1: each column has regimes of its own
input_dim: auto
num_series: auto  # null: all series share one set of parameters
values: {}  # starting values, as in +model.values.mean=[-1,1]
frozen: {}  # fixed values, as in +model.frozen.variance=1
