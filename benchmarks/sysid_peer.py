"""jax-sysid's quasi-LPV model. It pins an old JAX, so `rigs` runs this in its own environment.

`python sysid_peer.py FILE` reads a record and its test from an archive, and prints the error.
"""

import sys
from typing import Any

import jax
import numpy as np
from jax_sysid.models import qLPVModel

_SIGNALS, _HIDDEN, _STARTS = 3, 6, 3


def _scheduling(x: Any, u: Any, parameters: list[Any]) -> Any:
    of_x, of_u, bias, mixing, offset = parameters
    return jax.nn.sigmoid(mixing @ jax.nn.swish(of_x @ x + of_u @ u + bias) + offset)


def _fitted(u: np.ndarray, y: np.ndarray, seed: int) -> Any:
    (nu, ny), rng = (u.shape[1], y.shape[1]), np.random.default_rng(seed)
    states = 2 + ny
    shapes = ((_HIDDEN, states), (_HIDDEN, nu), (_HIDDEN,), (_SIGNALS, _HIDDEN), (_SIGNALS,))
    start = [0.5 * rng.normal(size=shape) for shape in shapes]
    model = qLPVModel(states, ny, nu, _SIGNALS, _scheduling, start, seed=seed)
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    model.fit(y, u)
    return model


def _errors(model: Any, u: np.ndarray, y: np.ndarray, known: int) -> np.ndarray:
    """Of a free run, whose initial state is fitted to the first samples."""
    start = model.learn_x0(u[:known], y[:known], RTS_epochs=10, verbosity=False)
    return np.nan_to_num(model.predict(start, u)[0] - y, nan=1e9)[known:]


def main() -> None:
    with np.load(sys.argv[1]) as file:
        u, y, test_u, test_y, known = (file[name] for name in file.files)
    spread = y.std(0)
    u, test_u = ((each - u.mean(0)) / u.std(0) for each in (u, test_u))
    y, test_y = ((each - y.mean(0)) / spread for each in (y, test_y))
    cut = int(0.8 * len(u))
    best = min(
        (_fitted(u[:cut], y[:cut], seed) for seed in range(_STARTS)),
        key=lambda model: np.mean(_errors(model, u, y, known)[cut - known :] ** 2),
    )
    print(np.sqrt(np.mean((spread * _errors(best, test_u, test_y, known)) ** 2)))


if __name__ == "__main__":
    main()
