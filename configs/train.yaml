defaults:
  - _self_
  - data: co2
  - model: structural
  - optimizer: lbfgs
  - trainer: default
  - logger: csv
  - experiment: null
  - override hydra/job_logging: none

data:
  window: null  # train on windows of this many steps; null takes whole series
  stride: null  # steps between the starts of windows; null is the window
  split: null  # validate on the end of each series (time), or on whole series (series)

validation: null  # the share to keep back for val_loss; the best epoch by it is saved
early_stopping: null  # stop after this many epochs without a lower val_loss, or else loss

forecast:
  horizon: null  # steps ahead; null chooses, 0 makes no forecast
  quantiles: [0.025, 0.1, 0.5, 0.9, 0.975]

metric: null  # what a job returns to a sweeper; null is the held-out mase, else val_loss, else loss
seed: 0
plots: true
standard_errors: null  # null computes them where that is quick
checkpoint_seconds: 10  # the time between checkpoints; 0 saves every step
resume: null  # the folder of a run to continue
trusted: null  # classes of your own that the resumed run may import

hydra:
  run:
    dir: ${new_folder:outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}}
  help:
    template: |
      Fit a state-space model to a file, and forecast it.

        torchgm-train                                   the embedded CO2 series
        torchgm-train data=nile model=local_level       another series and model
        torchgm-train data.path=sales.csv               your own file
        torchgm-train data.path=sales.csv model=auto    the best forecast, with no choices
        torchgm-train data.path=sales.csv data.holdout=12 forecast.horizon=24
        torchgm-train --multirun model=structural,arima
        torchgm-train resume=outputs/DATE/TIME

      Groups (choose with group=name):

      $APP_CONFIG_GROUPS
      Settings (change with key=value; null means "find out"):

      $CONFIG
      --hydra-help lists Hydra's own flags.
