defaults:
  - _self_
  - data: file
  - override hydra/job_logging: none

run: null  # a run's folder or checkpoint; null takes the newest under outputs/
trusted: null  # classes of your own that the run may import

forecast:
  horizon: null  # steps ahead; 0 makes no forecast
  quantiles: null

plots: true

hydra:
  run:
    dir: ${new_folder:predictions/${now:%Y-%m-%d}/${now:%H-%M-%S}}
  help:
    template: |
      Smooth and forecast with a finished run, without training.

        torchgm-predict forecast.horizon=104            the newest run, on its own data
        torchgm-predict run=outputs/DATE/TIME data.path=new_sales.csv

      Settings (change with key=value; null means "as in training" or "find out"):

      $CONFIG
      --hydra-help lists Hydra's own flags.
