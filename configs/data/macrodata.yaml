# Quarterly US output, consumption, investment and income, 1959-2009.
defaults: [file, _self_]

name: macrodata
columns: [realgdp, realcons, realinv, realdpi]
