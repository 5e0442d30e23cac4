# The yearly flow of the Nile at Aswan, 1871-1970.
defaults: [file, _self_]

name: nile
