"""From a network's factors to Python source.

step.py       one step's factors, and its forward interface
graphs.py     moral graph, triangulation, junction tree
schedule.py   messages on the tree, and the order of contractions within a clique
emitter.py    each operation as a line of torch, with its shape and cost
program.py    the functions of one step, compiled on first use
passes.py     the optimisations, and the structure that each needs
plan.py       what all this will cost, before anything is allocated
"""
