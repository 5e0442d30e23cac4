_target_: pytorch_lightning.loggers.TensorBoardLogger
save_dir: ${hydra:runtime.output_dir}
name: logs
version: ""
default_hp_metric: false
