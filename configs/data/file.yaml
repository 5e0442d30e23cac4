# Every setting of the data. null finds it out from the file.
path: null
name: null  # an embedded series, used when there is no path
holdout: 0  # steps at the end of each series to leave out of the fit, and score
origins: 1  # hold out this many such stretches in a row, and forecast each from its own start

time: null
columns: null
id: null
inputs: null
frequency: null
season: null
series_in: null

absent: null
holidays: null
open_times: null
clock: null

dayfirst: null
date_format: null
decimal: null
missing: null
flags: null
zeros: null
duplicates: null
encoding: null
separator: null
header: null
sheet: null
