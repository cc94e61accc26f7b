"""When alarms may mislead, and the sentences that say so."""

from __future__ import annotations

from collections import Counter

import numpy as np

from dbnkit.anomaly.surprise.families import Family
from dbnkit.anomaly.surprise.names import Names
from dbnkit.anomaly.surprise.signals import Reference, Steps
from dbnkit.data.sequences import shortlist

Oddities = Counter[tuple[str, str]]  # steps, by what was odd and in which channel

# A fleet is too small for a rate if so few of its recordings would be flagged.
FEWEST_ALARMS = 0.25
# A reading this many deviations from the training mean, or from its prediction, is far.
FAR = 3.0

_SENTENCES = {
    "far": "The new data are unlike the training data: {channels} lay far from what was usual "
    "there at most steps. If they are sound, fit again with some of them.",
    "doubted": "In the new data, {channels} came more coarsely rounded or less often than in "
    "training, or held a fill value. That is allowed for, so faults there are harder to see.",
}


def too_few(recordings: int, rate: float) -> list[str]:
    if recordings * rate >= FEWEST_ALARMS:
        return []
    return [
        f"The fleet is too small for a false-alarm rate of {100 * rate:g}%: the threshold is "
        f"extrapolated from {recordings:,} recording{'s' * (recordings > 1)}, and sound ones "
        f"may be flagged more often. It takes about {round(1 / rate):,} to measure that rate."
    ]


def oddities(reference: Reference, names: Names, steps: Steps) -> Oddities:
    """Those of one sequence, beside the number of each channel's values under "all"."""
    found = Oddities()
    for variable, gaussian in reference.gaussians.items():
        values, readings = steps.values[variable], steps.readings.get(variable)
        believed = readings.values if readings else values
        far = abs(believed - gaussian.centre[-1]) > FAR * gaussian.scale[-1]
        masks = {"all": ~np.isnan(values), "far": far}
        if readings:
            far |= abs(steps.signals[Family("residual", variable)].T) > FAR
            masks["doubted"] = masks["all"] & (np.isnan(believed) | (readings.blur > 0))
        for what, mask in masks.items():
            for channel in np.flatnonzero(counts := mask.sum(0)).tolist():
                found[what, names.sensor(variable, channel)] = int(counts[channel])
    return found


def unlike(found: Oddities) -> list[str]:
    """A sentence for each thing that was odd at most of some channels' steps."""
    sentences = []
    for what, sentence in _SENTENCES.items():
        shares = {name: n / found["all", name] for (kind, name), n in found.items() if kind == what}
        least = 0.5 if what == "far" else 0.25
        if odd := sorted((c for c in shares if shares[c] > least), key=lambda c: -shares[c]):
            sentences.append(sentence.format(channels=shortlist(odd)))
    return sentences
