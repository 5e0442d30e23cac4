# Arguments of Lightning's Trainer; add others with +trainer.KEY=VALUE.
max_epochs: null  # null: at most 1000 for L-BFGS, and 300 for Adam
precision: 64-true  # or 32-true
accelerator: cpu
devices: 1
num_nodes: 1
enable_progress_bar: true
