# Mini-batches of series. The rate warms up, then falls along a cosine to zero at the last epoch.
name: adam
lr: 0.1  # suits parameters that were started from the data; networks want about 1e-3
batch_size: 64  # series a step, over all processes
weight_decay: 0.0
clip: null  # the largest norm of a step's gradient
