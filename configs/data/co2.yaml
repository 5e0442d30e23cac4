# Weekly CO2 at Mauna Loa, 1958-2001, with gaps.
defaults: [file, _self_]

name: co2
