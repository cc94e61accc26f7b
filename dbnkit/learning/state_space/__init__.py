"""What learning needs beyond plain EM when continuous variables are hidden.

scales.py       the level and the units of variables that no data show
linear.py       a first linear model, from the data's principal components
starts.py       starting values, and the search among them
climbing.py     the iterations where EM is approximate, or cannot move at all
"""
