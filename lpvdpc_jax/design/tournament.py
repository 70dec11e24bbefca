"""Candidates in model, rate and horizon compete on the same draws, and the best is tuned."""

import functools
import operator
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.design.aims import weights_of
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.horizon import horizons_for
from lpvdpc_jax.design.pricing import price_horizons
from lpvdpc_jax.design.rehearsal import Stage
from lpvdpc_jax.design.script import Kind, Script
from lpvdpc_jax.design.settings import Family, family_of
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.history import Tuned, history_row, summed_up
from lpvdpc_jax.tuning.trials import Trials, rank_of, unit_of
from lpvdpc_jax.twin.ensemble import Ensemble

# In the seconds that a `Stage` counts, for each moved input up to `_MOST_SHARES`.
_ENTERING, _JUDGING = 9.0, 24.0  # After so many, no further candidate enters, or is judged.
_HEAT, _FINAL = 2.5, 5.0  # For one candidate's search, and for the winner's descent.
_MOST_SHARES = 3
_TRIALS = 12  # The most for each setting, in either.
_LONGER = 0.25  # Seconds of the leader's trial, beyond which twice its horizon is too dear.
_HOPELESS = np.log(1.5)  # Behind the leader after its first trials, a candidate drops out.
PAYS = 0.02  # The share of the loss that a dearer candidate, or the finer settings, must save.
# And a model that fits the record worse. It fails at a few set points, which few draws may miss.
DOUBT = 0.1


class Entrant:
    """A family on a compiled stage, and how its trials went."""

    def __init__(
        self,
        family: Family,
        stage: Stage,
        tick: Callable[[], object],
        starts: Sequence[np.ndarray] = (),
        likeliest: bool = True,
    ) -> None:
        self.likeliest = likeliest  # Of the models at its rate.
        self.family, self._tick, self._began, self._rows = family, tick, time.perf_counter(), []
        self.stage = stage
        self.shares, self.dropped = min(len(stage.script.twin.moved), _MOST_SHARES), False
        self.shares += not len(stage.script.twin.tracked)  # Long plans, and no rival to tune.
        most = stage.spent + _HEAT * self.shares
        self.trials = Trials(
            self._trial,
            (x for k, x in enumerate(starts or family.starts) if not k or stage.spent < most),
        )
        self.heat, self.tried = self.trials.least, len(self._rows)  # Before any finer tuning.

    def _trial(self, point: np.ndarray, held_out: Evaluation | None = None) -> Evaluation:
        found = self.stage.trial(self.family.at(point))
        seconds = time.perf_counter() - self._began
        self._rows.append(history_row(len(self._rows), seconds, found, held_out))
        self._tick()
        return found

    def _most(self, seconds: float, settings: int) -> int:
        return min(_TRIALS * settings, self.stage.trials_in(seconds * self.shares))

    def search(self) -> None:
        self.trials.simplex(self.family.size, self._most(_HEAT, self.family.size))
        self.heat, self.tried = self.trials.least, len(self._rows)

    @property
    def at_stake(self) -> float:
        """The share of the loss that differences count against. Most of a bill must be paid."""
        return 1.0 if len(self.stage.script.twin.tracked) else 0.3

    @property
    def expense(self) -> tuple[int, ...]:
        """What a plant's computer pays for it."""
        return -self.family.plant.every, self.family.start.predictor.horizon

    def tuned(self) -> tuple[np.ndarray, Tuned | None]:
        """The best point on held-out draws. No `Tuned` if all diverge, which a rehearsal shows."""
        family, trials, points = self.family, self.trials, [self.family.starts[0]]
        sizes = family.size, len(family.lower)
        most = [self._most(_FINAL * size / sum(sizes), size) for size in sizes]
        # A unit's trials can be so dear that neither share pays for one gradient.
        if most[0] < 2 * family.size and len(self.stage.script.twin.moved) > 1:
            most = [self._most(_FINAL, family.size), 0]
        for size, count in zip(sizes, most, strict=True):
            trials.descend(family.lower[:size], count)
            points.append(trials.best)
        held_out = [self.stage.trial(family.at(point), Kind.HELD_OUT) for point in points]
        ranks = [rank_of(each, unit_of(held_out)) for each in held_out]
        best = int(np.argmin(np.add(ranks, [0, 0, PAYS])))
        self._trial(points[best], held_out[best])
        if not np.isfinite(held_out[best].loss):
            return points[best], None
        first = history_row(0, 0.0, self.stage.trial(family.at(points[0])), held_out[0])
        history = np.array([first, *self._rows[1:]])
        found = (held_out[0], held_out[best], self.stage.batch, (len(history) - 1) * (best > 0))
        return points[best], summed_up(family.controller(points[best]), history, *found)


def staged(family: Family, script: Script) -> tuple[Family, Stage]:
    return family, Stage(script, family.at(family.starts[0]))


def has_room(entrants: Sequence[Entrant], later: bool = False) -> bool:
    """Whether the work so far allows another candidate, or `later` another verdict."""
    spent = sum(each.stage.spent / each.shares for each in dict.fromkeys(entrants))
    return spent < (_JUDGING if later else _ENTERING)


def _ranks(entrants: Sequence[Entrant]) -> np.ndarray:
    least = [each.heat for each in entrants]
    ranks = np.array([rank_of(each, unit_of(least)) for each in least]) / entrants[0].at_stake
    ranks += DOUBT * np.array([not each.likeliest for each in entrants])
    return ranks - ranks.min()


def _standing(entrants: Sequence[Entrant]) -> list[Entrant]:
    """The cheapest of those that are about as good as the best, then the others by their loss."""
    ranked = dict(zip(entrants, _ranks(entrants), strict=True))
    winner = min((each for each in entrants if ranked[each] <= PAYS), key=lambda x: x.expense)
    return sorted(entrants, key=lambda each: (each is not winner, ranked[each]))


def tournament(
    brief: Brief,
    plants: Sequence[IdentifiedPlant],
    twins: Mapping[int, Ensemble],
    script: Script,
    tick: Callable[[], object],
) -> list[Entrant]:
    """All that entered, the winner first. `plants` come likeliest first, with a twin for each rate.

    The script's twin has the quickest, since a slow one cannot show what a quick controller gains.
    """
    entrants = list[Entrant]()

    @functools.cache
    def horizons(index: int) -> list[int]:
        twin = twins[plants[index].every]
        if brief.horizon:
            return [brief.horizon]
        if brief.price is not None and brief.zones:
            return price_horizons(twin)
        return horizons_for(plants[index], twin, weights_of(brief, twin))

    def compiled(index: int, place: int = 0) -> tuple[Family, Stage]:
        plant = plants[index]
        return staged(family_of(brief, plant, twins[plant.every], horizons(index)[place]), script)

    def entered(own: tuple[Family, Stage]) -> Entrant:
        own[1].runs = runs
        plant = own[0].plant
        return Entrant(
            *own, tick, likeliest=plant is next(x for x in plants if x.every == plant.every)
        )

    # Two at a time on any machine, so that each finds the same.
    while len(entrants) < len(plants) and (not entrants or has_room(entrants)):
        pair = in_threads(compiled, range(len(entrants), len(plants))[:2])
        runs = entrants[0].stage.runs if entrants else min(stage.runs for _, stage in pair)
        entrants += in_threads(entered, pair)
    for each, rank in zip(entrants, _ranks(entrants), strict=True):
        each.dropped = bool(rank > _HOPELESS)
    leader = entrants[first := int(_ranks(entrants).argmin())]
    # Without a set point, the horizon is most of what there is to choose.
    affordable = brief.aimless or leader.stage.runs * leader.stage.each < _LONGER * leader.shares
    places = range(1, len(horizons(first)) if affordable else 1)

    def longer(place: int) -> None:
        entrants.append(entered(compiled(first, place)))
        entrants[-1].search()

    searches = [each.search for each in entrants if not each.dropped]
    in_threads(operator.call, [*(functools.partial(longer, x) for x in places[:1]), *searches])
    for place in places[1:]:
        if _standing(entrants)[0] is not entrants[-1]:
            break
        longer(place)
    return _standing(entrants)
