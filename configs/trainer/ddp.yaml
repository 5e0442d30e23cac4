# Several processes, each with a share of the series.
defaults: [default, _self_]

devices: 2
