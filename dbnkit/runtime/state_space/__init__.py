"""Inference with hidden continuous variables. A network that has none never comes here.

kalman.py       the Kalman filter's and smoother's steps, beside their equations
kim.py          the same for a mixture over regimes, and the loops over time in torch
compiled.py     those loops in numba
system.py       the matrices under the present parameters, and the data laid out for them
diffuse.py      the limit of a diffuse start
alike.py        a short cut for sequences that share their covariances
filtered.py     the filter's results
filtering.py    the filter on a whole batch, and the tables that it hands to the discrete variables
regimes.py      the discrete side of Kim's filter in torch
smoothing.py    the smoother on a whole batch
statistics.py   the expected statistics of EM
groups.py       the steps over which those are summed at once
gradient.py     the derivatives of the filter
predictions.py  what the filter expects of the next step
queries.py      means and covariances, paths, draws and residuals
online.py       one step at a time, for streams
"""
