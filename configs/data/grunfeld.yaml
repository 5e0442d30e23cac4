# Yearly investment of eleven US firms, 1935-1954, in long form.
defaults: [file, _self_]

name: grunfeld
id: firm
columns: [invest]
