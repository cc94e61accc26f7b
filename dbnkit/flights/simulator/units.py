"""Aviation units in SI, which the simulator uses throughout: `250 * KT` is in metres a second."""

import math

FT = 0.3048
NM = 1852.0
KT = NM / 3600
FPM = FT / 60
DEG = math.pi / 180
G = 9.80665
