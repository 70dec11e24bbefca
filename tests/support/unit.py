"""A small unit and its log. The kept samples of a design and of a twin were made from it."""

from dataclasses import replace

import numpy as np

from benchmarks.unit_plants import Unit


class _Small(Unit):
    def still(self):
        """With its measured load at rest."""
        return replace(self, measured=(0.0,))


UNIT = _Small(
    "small",
    gain=np.array([[2.0, 1.0, 1.5], [1.0, 0.0, 0.4]]),
    lag=np.array([[8.0, 12, 6], [10, 10, 7]]),
    dead=np.array([[1.0, 4, 6], [5, 0, 2]]),
    dt=1.0,
    reach=1.0,
    setpoints=((0.5, 0), (1.0, 0), (-0.6, 0), (0, 0)),
    hold=60,
    noise=0.005,
    measured=(0.15,),
    zones=((1, -0.3, 0.3),),
)
FLAGS = ["--u", "steam", "fuel", "--measured", "=FEED", "--y", "temp", "wall", "--zones", "wall"]
FLAGS += ["--u-min", -1, "--u-max", 1, "--y-min", -0.3, "--y-max", 0.3, "--safe", 0]


def write_log(path):
    table = np.hstack(UNIT.record())
    table[333, 3] = -9999
    np.savetxt(path, table, "%.6g", ",", header="steam,fuel,=feed,temp,wall", comments="")
