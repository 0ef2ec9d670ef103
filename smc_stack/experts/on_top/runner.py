"""The runner of a model on top of another expert.

It runs a copy of that base, so it follows masked rows, bad prices and restarts as any expert does.
The model does not learn the warm-up's first row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from smc_stack.aliases import JSON, Arrays, PyTree
from smc_stack.arrays import nans
from smc_stack.containers import not_in
from smc_stack.experts.filtering.runner import FilterRunner, Shape, SMCState
from smc_stack.experts.on_top.effects import NO_EFFECTS, WithEffects
from smc_stack.experts.on_top.filter import FilterOnBase
from smc_stack.experts.runner import Forecasts, Info, Learner, Needs, Origins, Rows, Traits
from smc_stack.named_arrays import prefixed, under
from smc_stack.notices import Notice
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.outlook import Outlook, Windows
from smc_stack.protocols import Densities, Draws


class BaseState(NamedTuple):
    """What a model on top keeps beside its filter's state."""

    model: PyTree
    """The base's own state."""
    first_row: int
    """The position of the row that it started on. Only the base learns it, since it has no lags."""
    effects: np.ndarray = NO_EFFECTS


@dataclass(eq=False)
class OnTopRunner(Learner[SMCState]):
    """A filter that is given its base's forecast of each row, and is absent where the base is."""

    unbound: FilterRunner
    """The model's runner. It runs a state that a `FilterOnBase` has started or loaded."""
    name: str
    base: Any
    """The runner of the network or of outside forecasts, which have further members."""

    @property
    def traits(self) -> Traits:
        of_base = self.base.traits
        return self.unbound.traits._replace(
            first_weight=of_base.first_weight,
            is_adjusted=of_base.is_adjusted,
            can_simulate=of_base.can_simulate,
            builds_on=self.name,
        )

    def prepare(self, x_shape: Shape) -> Needs:
        return self._filter(x_shape).prepare((prod(x_shape) + self.base.width,))

    def as_filter(self, warmup: Rows, rows: Rows) -> tuple[FilterRunner, Rows]:
        _, _, joined = self._through_base(self._started(warmup), rows)
        return self._filter(warmup.x_shape), joined

    def init(self, seed: int, warmup: Rows) -> tuple[SMCState, list[Notice]]:
        runner, joined = self.as_filter(warmup, warmup)
        state, misfits = runner.init(seed, joined)
        return state._replace(base=self._started(warmup)), misfits

    def learn(self, state: SMCState, rows: Rows) -> tuple[SMCState, Forecasts, Info]:
        base, of_base, joined = self._through_base(state.base, rows)
        state, forecasts, info = self.unbound.learn(state, joined)
        columns = joined.x[:, -self.base.width :]
        densities = WithEffects(forecasts.densities, of_base, columns, before=base.effects)
        state = state._replace(base=base._replace(effects=densities.effects[-1]))
        is_present = np.isin(rows.position, joined.position)
        return state, forecasts._replace(densities=densities).among(is_present), info

    def differs_from_next(self, rows: Rows) -> np.ndarray:
        return super().differs_from_next(rows) | self.base.differs_from_next(rows)

    def pass_over(self, state: SMCState, row: Rows) -> tuple[SMCState, Densities]:
        base, _, joined = self._through_base(state.base, row)
        forecast = self.predict(state, row) if len(joined.y) else Joined([])
        return state._replace(base=base), forecast

    def can_predict(self, coming: Rows) -> bool:
        return self.base.can_predict(coming)

    def predict(self, state: SMCState, coming: Rows) -> WithEffects:
        of_base = self.base.predict(state.base.model, coming)
        columns = of_base.standardised()
        densities = self.unbound.predict(state, _joined(coming, columns))
        return WithEffects(densities, of_base, columns, before=state.base.effects)

    def simulate(self, state: SMCState, coming: Rows, seed: int, paths: int) -> Iterator[Draws]:
        shifts, factors = self.predict(state, coming.take(slice(1))).faded(len(coming.y))[:, 0]
        futures = self.base.simulate(state.base.model, coming, seed, paths)
        for shift, factor, draws in zip(shifts, factors, futures, strict=True):
            yield draws.restated(shift, factor)

    def outlook(self, state: SMCState, origins: Origins) -> Outlook:
        centre, factor, still = origins.windows
        faded = [part.faded(factor.shape[1]) for part in origins.densities]
        shifts, factors = np.hstack(faded)[:, origins.sources]
        of_base = origins._replace(
            densities=Joined([part.base for part in origins.densities]).parts,
            windows=Windows(centre + factor * shifts, factor * factors, still),
            horizons=not_in(origins.horizons, [1]),
        )
        return self.base.outlook(state.base.model, of_base)

    def recipe(self) -> JSON:
        return self.unbound.recipe() | {"builds_on": self.name}

    def dump(self, state: SMCState) -> Arrays:
        base = state.base
        of_base = prefixed("base/", self.base.dump(base.model))
        return self.unbound.dump(state) | of_base | {"effects": base.effects}

    def load(self, arrays: Arrays, seed: int, warmup: Rows) -> SMCState:
        model = self.base.load(under("base/", arrays), seed, warmup)
        base = BaseState(model, first_row=warmup.position[0], effects=arrays["effects"])
        runner, joined = self.as_filter(warmup, warmup)
        return runner.load(arrays, seed, joined)._replace(base=base)

    def fingerprint(self, state: SMCState, recent: Rows, coming: Rows) -> np.ndarray:
        x_scale = state.units.x_scale
        latest = np.vstack([nans(x_scale.shape), state.chains[0].x[-1:]])[-1:] * x_scale
        return self.unbound.fingerprint(state, recent, coming._replace(x=latest))

    def _filter(self, x_shape: Shape) -> FilterRunner:
        """Return the filter for such covariates. It is kept, so that no model is traced twice."""
        key = x_shape, self.base.distribution
        if key not in self.unbound.on_bases:
            self.unbound.on_bases[key] = FilterOnBase(self.unbound, *key)
        return self.unbound.on_bases[key]

    def _started(self, warmup: Rows) -> BaseState:
        model, _ = self.base.init(0, warmup)
        return BaseState(model, first_row=warmup.position[0])

    def _through_base(self, state: BaseState, rows: Rows) -> tuple[BaseState, Densities, Rows]:
        """Return the state after these rows, the base's forecasts, and the rows that have one."""
        assert rows.base_x is not None
        model, forecasts, _ = self.base.step(state.model, rows._replace(x=rows.base_x))
        parts = [part.standardised() for part in Joined([forecasts.densities]).parts]  # type: ignore[attr-defined]
        columns = np.vstack([np.zeros((0, self.base.width)), *parts])
        is_used = (forecasts.sources >= 0) & (rows.position != state.first_row)
        joined = _joined(rows.take(is_used), columns[forecasts.sources[is_used]])
        return state._replace(model=model), forecasts.densities, joined


def _joined(rows: Rows, of_base: np.ndarray) -> Rows:
    """Return rows whose covariates are followed by their base's forecasts."""
    return rows._replace(x=np.column_stack([rows.x, of_base]))
