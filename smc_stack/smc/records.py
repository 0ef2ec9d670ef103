"""The tables that a filter keeps about itself, and advice when they show poor health."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from smc_stack.expert import Arrays, Records, join_records
from smc_stack.smc.filter import Filter, Rejuvenation, Segment
from smc_stack.smc.predictive import filtered_states

_LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
ToDataUnits = Callable[[Arrays], Arrays]


def scalar_sites(draws: Mapping[str, np.ndarray]) -> Arrays:
    """Arrays with more than two axes, split into one for each element: "name[0]" and so on."""
    scalars = {}
    for name, values in draws.items():
        elements = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        for index, element in enumerate(elements):
            scalars[name if len(elements) == 1 else f"{name}[{index}]"] = element
    return scalars


def summarise(draws: Mapping[str, np.ndarray]) -> Arrays:
    """Columns "name:statistic" from arrays whose axes are row, draw and any more."""
    columns = {}
    for name, values in scalar_sites(draws).items():
        columns[f"{name}:mean"] = values.mean(axis=1)
        quantiles = np.quantile(values, list(_LEVELS.values()), axis=1)
        columns |= {f"{name}:{level}": q for level, q in zip(_LEVELS, quantiles, strict=True)}
    return columns


def records_of(
    engine: Filter, chains: Sequence[Sequence[Segment]], log_scale: float, units: ToDataUnits
) -> Records:
    """Health from every chain; parameters and states from the first."""
    parts: list[Records] = []
    for chain, segments in enumerate(chains):
        for segment in segments:
            steps = int(segment.rows.header[1]) + np.arange(len(segment.trace))
            health = {
                "step": steps,
                "chain": np.full(len(steps), chain, np.int16),
                "ess": segment.trace[:, 2].astype(np.float32),
                "log_evidence": segment.trace[:, 1] - (steps + 1) * log_scale,
            }
            part = {"health": health}
            if segment.rejuvenation:
                moved = {
                    name: np.array([value])
                    for name, value in segment.rejuvenation._asdict().items()
                }
                part["moves"] = {"step": steps[-1:], "chain": health["chain"][-1:], **moved}
            if segment.moved_parameters and not chain:
                named = zip(engine.model.parameters, segment.moved_parameters, strict=True)
                draws = units({name: np.asarray(value, float)[None] for name, value in named})
                part["parameters"] = {"step": steps[-1:], **summarise(draws)}
            if engine.model.tracked and not chain:
                part["states"] = {
                    "step": steps,
                    **summarise(units(filtered_states(engine, segment))),
                }
            parts.append(part)
    return join_records(parts)


def advice_for(engine: Filter, moves: Sequence[Rejuvenation]) -> str | None:
    if not moves:
        return None
    acceptance, distinct = np.median(
        [(move.acceptance, move.distinct) for move in moves[-5:]], axis=0
    )
    lowest = min(move.ess for move in moves)
    if acceptance < 0.05 or distinct < 0.35:
        remedy = "inner_particles" if engine.model.latent else "particles"
        return (
            f"its filter is in poor health: {acceptance:.0%} of recent moves were accepted and "
            f"{distinct:.0%} of the particles are distinct. Raise moves (now {engine.moves}) or "
            f"{remedy}, or give weakly identified parameters tighter priors"
        )
    if lowest < engine.particles / 10:
        return (
            f"its filter resampled from an effective sample size of {lowest:.0f}, because one "
            "observation was impossible for most particles. Raise particles, or use an "
            "observation distribution with heavier tails"
        )
    return None
