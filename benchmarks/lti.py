"""An LTI plant, for which there are other packages."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import lpvdpc_jax as dpc
from benchmarks.peers import Deepctools, DirectDataDrivenMpc
from benchmarks.problems import STEPS, random_case
from benchmarks.speed import Race


def measure(folder: Path) -> str:
    case = random_case("LTI, 2 × 2, horizon 10, 80 samples", 2, 10, 0.0, 40_000)
    plant = case.draw(jax.random.key(0)).plant

    def draw(key: Any) -> dpc.Scenario:
        """One level, because one of the peers has no preview."""
        level = jax.random.uniform(key, (2,), minval=0.4, maxval=0.8)
        return dpc.Scenario(plant, jnp.tile(level, (STEPS, 1)))

    race = Race(dataclasses.replace(case, draw=draw))
    race.compiled("`monte_carlo`, `ActiveSet`", dpc.ActiveSet())
    race.compiled("`monte_carlo`, `OSQP` (jaxopt)", dpc.OSQP(), 0.4, 3)
    race.in_c()
    race.in_python("deepctools (IPOPT)", Deepctools, 30)
    race.in_python("direct-data-driven-mpc (CVXPY)", DirectDataDrivenMpc, 30)
    return race.report()
