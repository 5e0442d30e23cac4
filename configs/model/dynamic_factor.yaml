# A few stationary factors behind the value columns.
_target_: torchgm.nn.DynamicFactor
obs_dim: auto
factors: 1
order: 1
intercept: true
family: null  # poisson, negative_binomial, bernoulli, binomial, gamma or student_t
exposure: false  # whether the last of data.inputs multiplies the family's mean
trials: null  # of a binomial: their number, or true for the last of data.inputs
input_dim: auto
num_series: auto  # null: all series share one set of parameters
values: {}  # starting values, as in +model.values.noise.variance=0.1
frozen: {}  # fixed values, as in +model.frozen.noise.variance=0.1
