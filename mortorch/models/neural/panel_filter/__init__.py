"""The network of `auto`: a state-space model of a whole panel, whose variances a small network sets.

A forecast takes these steps, each in a file of its own:

1. `prior` gives the log rates that are expected of any population.
2. `series` takes them from the data, and splits the rest into wholes and the deviations of their parts.
3. `evidence` measures how restless each of these rows has been, and `kinds` tells nations from regions by it.
4. `network` turns that into the `laws` of each row's state, by which the Kalman filter reads the row.
5. `outlook` continues the states, and adds them up to log rates, variances and joint paths.
"""
