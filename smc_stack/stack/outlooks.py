"""A stack's forecasts of totals from many origins at once, as the mixture of its experts'."""

from collections.abc import Iterator, Sequence

import numpy as np

from smc_stack.arrays import as_divisor
from smc_stack.compute import derive_seed, thread_map
from smc_stack.experts.runner import Origins
from smc_stack.market.windows import WindowLog
from smc_stack.predictive.adjustment import Adjustment
from smc_stack.predictive.curves import Curves, mix
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.outlook import Outlook, Windows, paths_by_origin
from smc_stack.series import Observations
from smc_stack.stack.batch import Batch
from smc_stack.stack.history import ScoredRows, joined_table, stacked
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.table import Distributions


def mixed_outlook(
    before: StackData,
    rows: Observations,
    scored: Sequence[ScoredRows],
    log: WindowLog,
    horizons: Sequence[int],
    paths: int,
) -> Iterator[tuple[int, Curves]]:
    """Yield the forecasts from the origin before each row, for the horizons that all experts give.

    The stack `before` has just `scored` these rows, and has not tabulated their distributions.
    """
    table = joined_table(scored)
    stored: list[Distributions] = [expert.distributions for expert in table.experts]  # type: ignore[misc]
    has_forecast = np.column_stack([expert.sources >= 0 for expert in stored])
    weights = stacked(scored, "weights") * has_forecast
    weights *= [traits.can_simulate for traits in before.spec.traits]
    weights /= as_divisor(weights.sum(axis=1, keepdims=True))
    view = Batch(before.steps, rows, table.decisions).rows
    if adjustment := table.decisions.adjustment:
        adjustment = log.as_foreseen(adjustment)
    ones = np.ones((len(rows.y), log.steps))
    windows = log.windows() if adjustment else Windows(centre=0 * ones, factor=ones, still=0 * ones)

    def outlook_of(position: int) -> Outlook:
        member = before.members[position]
        state = before.expert_states[position]
        origins = Origins(
            rows=member.following(state, view),
            densities=Joined([stored[position].densities]).parts,
            sources=np.maximum.accumulate(stored[position].sources.clip(0)),
            next_factor=adjustment.factor if adjustment else view.factor,
            windows=windows,
            horizons=horizons,
            paths=paths_by_origin(weights[:, position], paths),
            seed=derive_seed(member.seed, "walk", before.steps),
        )
        needs_later_x = member.feed.ahead and not member.base_feed
        outlook = {} if needs_later_x else member.runner.outlook(state.model, origins)
        if 1 in horizons and 1 not in outlook:
            outlook[1] = stored[position]().curves()
        return outlook

    used = np.flatnonzero(weights.any(axis=0))
    thin = not any(expert.densities.discrete for expert in stored)
    outlooks = thread_map(outlook_of, used.tolist())
    for horizon in horizons:
        if not outlooks or any(horizon not in outlook for outlook in outlooks):
            continue
        experts = [outlook.pop(horizon) for outlook in outlooks]
        if adjustment:
            of_total = adjustment
            if horizon > 1:  # give the total its chance of zero, and keep its variance
                still = windows.still[:, horizon - 1]
                of_total = Adjustment(0 * still, (1 - still) ** -0.5, still, adjustment.zero_width)
            yield horizon, of_total.mixture(experts, weights[:, used], thin, [True] * len(used))
        else:
            yield horizon, mix(experts, weights[:, used], thin)
