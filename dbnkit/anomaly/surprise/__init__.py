"""The surprise score. `docs/surprise.md` explains it. In the order of a step's way through it:

readings      which values to believe
terms         what the model predicts for each variable; `first_runs` mends that for a first run
views         what is usual in the hidden states of further networks, by `conditional_gaussian`
signals       from those and the `switch_chains` to signals; `live` does so one step at a time
recurrence    from signals to scores, through the `baseline` and the `windows`
search        the stretches that raised a score, which `explanation` puts into events

`choosing`, `training` and `calibration` fit all this, `state` saves it, and `method` is what a
detector calls.
"""
