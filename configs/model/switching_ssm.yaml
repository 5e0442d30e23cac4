# A state-space model that switches between hidden regimes, and whose every matrix is learned.
_target_: torchgm.nn.SwitchingSSM
regimes: 2
state_dim: 1
obs_dim: auto
recurrent: false  # true: the switches depend on the state
switching: [transition]  # transition, observation or both
input_dim: auto
num_series: null  # auto: one set of parameters for each series
values: {}  # starting values, as in +model.values.observation.offset=0
frozen: {}  # fixed values, as in +model.frozen.observation.offset=0
