"""Running a compiled network on data. Start with `forward_backward.py`.

queries.py            from checked sequences to results
engine.py             programs for the data at hand, and the batches that run through them
backends.py           which back end runs a job
batch.py              the data, laid out for a program
inference.py          a batch's segments, filtered in order and smoothed in reverse
forward_backward.py   the recursion in torch; semirings.py has its sums, and scan.py its blocks
compiled.py           the same through generated loops, which read loop_arrays.py's layout
decoding.py           Viterbi paths and posterior draws
predict.py            beliefs before a step's data are seen
online.py             one step at a time, with window.py and live_step.py; stream.py is its face
simulate.py           ancestral sampling, which forecast.py uses
"""
