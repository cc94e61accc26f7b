"""From a network's factors to Python source.

step.py         one step's factors, and its forward interface
gaussian.py     the hidden continuous variables as one state, and its interface
graphs.py       moral graph, triangulation, junction tree
schedule.py     messages on the tree, and the order of contractions within a clique
operations.py   what the schedule is made of: operations on tables with named axes
program.py      the functions of one step, such as forward and backward
passes.py       the names of the optimisations
plan.py         what all this will cost, before anything is allocated
text.py         the names and lines of generated code
codegen/        the operations printed as torch, or as loops for numba
"""
