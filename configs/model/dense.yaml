# A linear Gaussian state-space model whose every matrix is learned.
_target_: torchgm.nn.LinearGaussianSSM
state_dim: 2
obs_dim: auto
stable: true
prior: stationary  # learned, stationary or flat
transition_noise: full  # full, diagonal, low_rank or scalar
observation_noise: diagonal
rank: 1  # of low-rank noise
transition_offset: false
observation_offset: true
family: null  # poisson, negative_binomial, bernoulli, binomial, gamma or student_t
exposure: false  # whether the last of data.inputs multiplies the family's mean
trials: null  # of a binomial: their number, or true for the last of data.inputs
input_dim: auto
num_series: null  # auto: one set of parameters for each series
values: {}  # starting values, as in +model.values.observation.offset=0
frozen: {}  # fixed values, as in +model.frozen.observation.offset=0
