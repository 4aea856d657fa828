"""One run of a diagram's check, which ends as soon as it is near something known."""

from bifkit._analysis.diagram.runs import settling_from
from bifkit._analysis.diagram.witness import known, nearness
from bifkit._analysis.diagram.witness.places import Place
from bifkit._analysis.diagram.witness.starts import InitialState
from bifkit._curves.orbits.patience import Patience
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.state_space import StateSpace
from bifkit._results.witnesses import IRREGULAR, Attractor

_SEED_STEPS = 8000  # for a run that is no witness: backward in time, or within a face
_NEWTON_TRIES = 2
_LONG = 200_000  # steps times states: about 10 MB
_LASTING = 0.05  # in period, between neighbouring samples of one branch


class Run:
    """With a `source` it samples that, and seeds only a cycle that lasts.

    `advance` changes nothing but the run itself, so runs can advance side by side."""

    limit: Limit

    def __init__(
        self,
        space: StateSpace,
        place: Place,
        start: InitialState,
        source: Attractor | None,
        patience: Patience,
        most_steps: float,
    ) -> None:
        self.space, self.place, self.start, self.source = space, place, start, source
        self.settling = settling_from(space, start.v, place.p, start.backward)
        self.only_seeds = start.only_seeds(space)
        self.reached: Attractor | None = None
        self.is_over = False
        self._limits = self.settling.limits(_SEED_STEPS if self.only_seeds else most_steps)
        self._patience, self._tries = patience, _NEWTON_TRIES if source is None else 1
        self._v, self._fresh = start.v[None], True

    @property
    def is_long(self) -> bool:
        return self.settling.steps * self.space.size > _LONG

    def advance(self) -> None:
        """Until the run is over, has a loop for Newton's method, or has become long."""
        was_long = self.is_long
        for limit in self._limits:
            self.limit = limit
            if limit.kind == "escape":
                break
            self._v = known.states_of(self.space, limit)
            if self.wants_newton():
                return
            self.look_back()
            if self.is_over or self.is_long != was_long:
                return
        self.is_over = True

    def compare(self) -> None:
        """With what is known by now, which other runs may have added to."""
        space, place, limit, laps = self.space, self.place, self.limit, self.settling.laps
        lapping = limit.kind in IRREGULAR or (laps is not None and laps.fewest > 20)
        others = [each for each in place.found if each.kind not in IRREGULAR or lapping]
        if not (self.start.backward or self.reached or limit.kind == "escape"):
            self.reached = nearness.reached(space, self._v, limit.period, place.followed + others)

    def wants_newton(self) -> bool:
        space, place, limit = self.space, self.place, self.limit
        self.compare()
        if self.reached is not None or not limit.period > 0:
            return False
        if self.source is not None:
            lasts = abs(limit.period / self.source.period - 1) < _LASTING
            self._fresh = lasts and not self._patience.cuts
        else:
            self._fresh = limit.kind == "cycle" or not nearness.reached(
                space, self._v, limit.period, place.tried
            )
        return self._fresh and self._tries > (limit.kind != "cycle")

    def tried(self) -> Limit:
        """The loop, which Newton's method now gets."""
        self._tries -= 1
        self.place.tried.append(Attractor("cycle", self._v, self.limit.period))
        return self.limit

    def look_back(self) -> None:
        """End the run if it has nothing more to show."""
        looped, v = self.limit.period > 0, self._v
        self.is_over |= self.reached is not None or bool(
            self.only_seeds and looped and not self._fresh
        )
        if self.start.backward and not looped:
            self.is_over |= bool(nearness.is_still(v, self.space.sizes(v[-1])))
