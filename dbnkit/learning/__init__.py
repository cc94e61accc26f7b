"""Learning parameters from data. Start with `em.py`.

em.py             the E-step, the M-step and their loop
fitting.py        one call of `fit`, around that loop; report.py and checkpoint.py record it
training_set.py   data that EM visits many times; distributed.py shares them among workers
search.py         starts and moves, until enough of them agree on the best optimum
initialise.py     from a guess at the hidden states to starting values, on sampling.py's data
guesses.py        such guesses, made with surrogate.py, clusters.py and relabel.py
uncertainty.py    standard errors, from information.py in the terms of coordinates.py
selection.py      comparing fitted models, and searching over structures
"""
