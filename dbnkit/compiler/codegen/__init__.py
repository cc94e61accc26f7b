"""From operations to Python source, and from that to functions.

torch_source.py   one step as lines of torch, for a batch of sequences on any device
nests.py          one step as loops over single numbers
numba_source.py   the loops over time around such a step
arithmetic.py     the few functions that those loops call
simulation.py     the loop that samples a network
native.py         numba, and the cache of what it has compiled
"""
