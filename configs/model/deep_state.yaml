# One model for many series, whose noise at each step comes from a network. Train it with
# optimizer=adam optimizer.lr=0.01
_target_: torchgm.nn.DeepState
num_embeddings: auto
period: auto  # in steps: a number, a list or null
harmonics: null  # all of them up to a period of 12, else 3
input_dim: auto
log_shift: null  # a number such as 0.1 models log(y + log_shift * the series' mean)
embedding_dim: 8
hidden_dim: 32
values: {}  # starting values, as in +model.values.damping=0.8
frozen: {}  # fixed values, as in +model.frozen.drift=0
