"""What a stack is (`StackSpec`), and what it has learned (`StackData`). Neither ever changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.combiners.core import Combiner, CombinerRunner, states_prior_of
from smc_stack.combiners.table import check_can_forecast
from smc_stack.containers import paired, without_repeats
from smc_stack.errors import InputError, naming
from smc_stack.experts.kinds import bases_of, runner_of
from smc_stack.experts.runner import Rows, Runner, Traits
from smc_stack.market.announcements import Dates
from smc_stack.market.events import Event
from smc_stack.market.layer import Market
from smc_stack.saved import legacy
from smc_stack.saved.state import FORMAT
from smc_stack.series import Observations, local_seconds
from smc_stack.stack.batch import learned_rows, opening_of
from smc_stack.stack.history import History, ScoredRows
from smc_stack.stack.inputs.covariates import CovariateLayout, CovariateSpec
from smc_stack.stack.learning.bound_expert import BoundExpert, ExpertState
from smc_stack.stack.table import Schema

_ABOUT_SCALE = ("floor", "scale", "drift")


@dataclass(frozen=True)
class StackSpec:
    """The settings of a stack. With the same data, equal settings give equal results."""

    experts: Mapping[str, object]
    combiner: Combiner
    seed: int = 0
    warmup: int = 30
    forecasts: bool = True
    market: bool = False
    levels: tuple[float, ...] = ()
    first_format: int = FORMAT
    """The format of the run's first save. An older run keeps what was allowed when it began."""
    announcements: Dates = ()

    runners: list[Runner] = field(init=False)
    covariates: list[CovariateSpec] = field(init=False)
    schema: Schema = field(init=False)
    combiner_runner: CombinerRunner = field(init=False)

    def __post_init__(self) -> None:
        experts = self.experts
        if not isinstance(experts, Mapping) or not experts:
            raise InputError(
                'experts must map names to experts, as in {"gjr": SMC(models.gjr_garch())}.'
            )
        if self.announcements and not self.market:
            raise InputError("Announcements need the market layer. Do not turn it off.")
        check_can_forecast(experts, self.combiner)
        names = list(experts)
        runners = [runner_of(name, expert, experts) for name, expert in experts.items()]
        all_traits = [runner.traits for runner in runners]
        classes = _shared_classes(experts)
        if classes is not None and self.levels:
            raise InputError("Quantiles are for forecasts of numbers, and these are of classes.")
        zeros = [traits.is_adjusted for traits in all_traits]
        claims = paired(names, (traits.first_weight for traits in all_traits))
        vars(self).update(
            experts=dict(experts),
            runners=runners,
            covariates=list(map(CovariateSpec.of, experts.values(), all_traits)),
            schema=Schema(names, classes, self.levels, self.forecasts, zeros),
            combiner_runner=CombinerRunner(self.combiner, names, claims),
        )

    @property
    def names(self) -> list[str]:
        return self.schema.names

    @property
    def named_runners(self) -> dict[str, Runner]:
        return paired(self.names, self.runners)

    @property
    def traits(self) -> list[Traits]:
        return [runner.traits for runner in self.runners]

    @property
    def models_counts(self) -> bool:
        """Whether any expert is known to model whole numbers."""
        return any(traits.models_counts for traits in self.traits)

    @property
    def expects_returns(self) -> bool:
        """Whether any expert is known to expect returns."""
        return any(traits.expects_returns for traits in self.traits)

    @property
    def covariate_names(self) -> list[str]:
        """The columns that the experts ask for by name."""
        return without_repeats(str(name) for wanted in self.covariates for name in wanted.names)

    def suited_to(self, time: pd.Index) -> "StackSpec":
        """Return the settings for data that begin at these times.

        The default bank's pretrained expert leaves if the warm-up has no dates, since its weights
        might then have been trained on later data. It stays if the combiner's prior names it, or
        if another expert builds on it.
        """
        staying = {
            name: self.experts[name]
            for name, runner in self.named_runners.items()
            if not runner.traits.needs_dates
            or states_prior_of(self.combiner, name, self.names)
            or name in bases_of(self.experts).values()
        }
        if len(staying) in (0, len(self.names)):
            return self
        has_dates = np.isfinite(local_seconds(time[: self.warmup])).sum() > 1
        return self if has_dates else replace(self, experts=staying)


def _shared_classes(experts: Mapping[str, object]) -> list[object] | None:
    """Return the labels that every expert predicts, or None if they all predict numbers."""

    def classes_of(name: str) -> list[object] | None:
        classes = getattr(experts[name], "classes", None)
        return None if classes is None else list(classes)

    def in_words(name: str) -> str:
        return f"the classes {classes_of(name)}" if classes_of(name) else "a number"

    first, *others = experts
    for name in others:
        if classes_of(name) != classes_of(first):
            raise InputError(
                f"{first!r} predicts {in_words(first)} and {name!r} predicts {in_words(name)}, so "
                "they cannot share a stack."
            )
    return classes_of(first)


@dataclass(frozen=True)
class StackData:
    """A stack at one moment: its settings, its history and its state. An update makes a new one."""

    spec: StackSpec
    history: History
    combiner_state: np.ndarray
    combiner_before_suspect: np.ndarray | None = None
    """The combiner's state to go back to, if the latest move turns out to be a bad price."""

    members: Sequence[BoundExpert] = ()
    """Each expert with its covariates. Empty until the first rows show which of those there are."""
    layout: CovariateLayout = CovariateLayout([], [], flat=False)  # noqa: RUF009
    optional_covariates: list[str] = field(default_factory=list)
    """The kept columns that may be missing, since every reader can do without them."""
    reach: int = 0
    """The most first rows that an expert's lags and its model's conditions use up."""

    expert_states: tuple[ExpertState, ...] = ()
    """Empty until the warm-up ends."""
    market: Market | None = None
    """The market layer. If it is off, it may still watch for events to warn of."""
    has_prices: bool = False
    """Whether the data look like prices, which makes all other advice beside the point."""
    steps: int = 0
    """How many rows the stack has seen, counting the warm-up but no gaps."""
    gaps: int = 0
    last: pd.Index | None = None
    """The time of the latest dated row, as an index of one."""

    @classmethod
    def empty(cls, spec: StackSpec) -> "StackData":
        return cls(spec, History(), spec.combiner_runner.first)

    def emptied(self, **changes: Any) -> "StackData":
        """Return the same stack as it was before its first row, with these settings changed."""
        return StackData.empty(replace(self.spec, **changes)).bound_to(self.layout)

    def with_history(self, **changes: Any) -> "StackData":
        return replace(self, history=replace(self.history, **changes))

    def merged(self) -> "StackData":
        """Return the stack with its latest small updates as one part of its history."""
        if not self.history.pending:
            return self
        return replace(self, history=self.history.merged(self.schema))

    def bound_to(self, layout: CovariateLayout) -> "StackData":
        """Return the stack with each expert's covariates settled. An expert may refuse them."""
        spec = self.spec
        members = {}
        for name, runner, wanted in zip(spec.names, spec.runners, spec.covariates, strict=True):
            with naming(name):
                member = BoundExpert(name, runner, wanted, layout, spec.seed, spec.schema)
                member.check(spec.warmup, is_strict=legacy.checks_models(spec.first_format))
            members[name] = member
        for name, base in bases_of(spec.experts).items():
            members[name].base_feed = members[base].feed
        return replace(
            self,
            members=list(members.values()),
            layout=layout,
            optional_covariates=layout.optional(spec.covariates),
            reach=max(member.unseen_rows + member.needs.given for member in members.values()),
        )

    def check_started(self) -> None:
        """Refuse a stack that is still in its warm-up."""
        if not self.expert_states:
            raise InputError(
                f"The series is shorter than the warm-up: the stack has seen {self.steps} "
                f"of the {max(self.warmup, 1)} values that it needs. Pass more data, or lower "
                "warmup."
            )

    @property
    def schema(self) -> Schema:
        return self.spec.schema

    @property
    def names(self) -> list[str]:
        """The experts' names."""
        return self.schema.names

    @property
    def classes(self) -> list[object] | None:
        """The labels that the observations take, or None if they are numbers."""
        return self.schema.classes

    @property
    def seen(self) -> Observations:
        """Every row that the stack has seen. It must have seen at least one."""
        return self.history.seen

    @property
    def times(self) -> pd.Index:
        return self.seen.time

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates that the stack has kept, for each row that it has seen."""
        return pd.DataFrame(self.seen.x, self.times, self.layout.kept)

    @property
    def parts(self) -> tuple[ScoredRows, ...]:
        """The scored rows, in consecutive parts."""
        return self.history.parts

    @property
    def warmup(self) -> int:
        """How many first rows are not scored. Models with long lags can raise it."""
        return max(self.spec.warmup, self.reach)

    @property
    def layer(self) -> Market | None:
        """The market layer, if it is on and the warm-up has ended."""
        return self.market if self.spec.market else None

    @cached_property
    def failures(self) -> dict[str, str]:
        """For each expert that has stopped working, when and why."""
        states = zip(self.names, self.expert_states, strict=False)
        return {name: state.failure for name, state in states if state.failure}

    @property
    def events(self) -> list[Event]:
        """The halts, suspect prices and other events that matter to these experts.

        A user's own model may expect its data's level and scale.
        """
        if self.market is None or self.has_prices:
            return []
        if self.spec.market or self.spec.expects_returns:
            return self.market.events
        return [event for event in self.market.events if event.kind not in _ABOUT_SCALE]

    @cached_property
    def opening(self) -> Rows:
        """The rows on which the experts last started: the warm-up, unless they have restarted."""
        return opening_of(self.seen, self.layer, self.warmup)

    @cached_property
    def learned_rows(self) -> Rows:
        """Every row that the experts have learned since they last started, as they saw it."""
        return learned_rows(self.seen, self.layer, self.history.adjusted_values)
