"""A look inside one of a stack's experts that has a posterior, as tables by date."""

from typing import Any

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.containers import only_keys
from smc_stack.errors import InputError, check_choice, check_count, check_flag
from smc_stack.evaluation.inference_data import inference_data
from smc_stack.experts.filtering.posterior import Posterior
from smc_stack.experts.filtering.records import scalar_sites, summarise
from smc_stack.experts.filtering.runner import FilterRunner
from smc_stack.experts.runner import Rows
from smc_stack.stack.history import check_scored, records
from smc_stack.stack.learning.spec import StackData


def filter_names(data: StackData) -> list[str]:
    """Return the names of the experts that have a posterior."""
    return [name for name, runner in data.spec.named_runners.items() if runner.traits.has_posterior]


class Inspected:
    """One of a stack's particle filters, with its posterior and its diagnostics."""

    def __init__(self, data: StackData, name: str) -> None:
        check_choice("expert", name, data.names)
        if name not in (filters := filter_names(data)):
            advice = f"Choose from: {', '.join(filters)}." if filters else "This stack has none."
            raise InputError(f"{name!r} is not a particle filter. {advice}")
        data.check_started()
        self.data = data
        self.name = name
        self.position = data.names.index(name)
        self.state = data.expert_states[self.position]
        self.member = data.members[self.position]
        runner, rows = self._as_filter(data.learned_rows)
        # Its records number each row as the position in the history less its longest lag.
        self.steps = rows.position - self.member.feed.depth
        self.posterior = Posterior(name, runner, self.state.model, rows, data.spec.seed)

    def units(self) -> str:
        """Return, in words, the data and the unit that its parameters describe."""
        rows = self.data.learned_rows
        what = "the data"
        if not np.array_equal(rows.y, self.data.seen.y[rows.position]):
            what = "the data, as adjusted by the market layer,"
        if self.posterior.scale == 1:
            return f"{what} in their own units"
        return f"{what} divided by {self.posterior.scale:.6g}"

    def health(self) -> pd.DataFrame:
        """Return its effective sample size, evidence and rejuvenations for each row."""
        by_step = pd.DataFrame(self._recorded("health"), columns=["step", "ess", "log_evidence"])
        table = by_step.groupby("step").agg({"ess": "min", "log_evidence": "mean"})
        averaged = ["acceptance", "distinct", "inner_particles"]
        moves = pd.DataFrame(
            self._recorded("moves"), columns=["step", "stages", *averaged], dtype=float
        ).groupby("step")
        table["rejuvenations"] = moves["stages"].sum().reindex(table.index, fill_value=0)
        table = table.astype({"ess": float, "rejuvenations": int})
        return self._dated(table.join(moves[averaged].mean()))

    def parameters(self, keeps_flat: bool = True) -> pd.DataFrame:
        """Return summaries of its parameters after each rejuvenation, and now.

        A matrix's elements have ArviZ's labels, as "m[1, 0]". Saved runs and users' code know them
        by their flat index, as "m[2]", and with `keeps_flat` those columns stay too.
        """
        pooled = {
            site: draws.reshape(1, -1, *draws.shape[2:])
            for site, draws in self.posterior.parameters().items()
        }
        # It has learned fewer than all the rows if it has failed.
        last = self.steps[: self.state.model.chains[0].steps][-1:]
        now = {"step": last, **summarise(pooled)}
        flat = _by_statistic(self._recorded("parameters"), now)
        labels = {
            label: f"{site}{list(index)}"
            for site, draws in pooled.items()
            if draws.ndim > 3
            for label, index in zip(
                scalar_sites({site: draws}), np.ndindex(draws.shape[2:]), strict=True
            )
        }
        table = flat.rename(columns=labels)
        if keeps_flat:
            table = flat.join(table[list(labels.values())])
        return self._dated(table, describes=self.units())

    def states(self, smoothed: bool) -> pd.DataFrame:
        """Return summaries of its latent and deterministic sites for each row."""
        check_scored(self.data.parts)
        filtered = self._recorded("states")
        if filtered is None:
            raise InputError(
                f"The step of {self.name!r} has no latent or deterministic site. Record one with "
                "numpyro.deterministic, or read the volatility from the forecast table."
            )
        if not check_flag("smoothed", smoothed):
            return self._dated(_by_statistic(filtered), describes=self.units())
        describes = f"{self.units()}, smoothed: each row is given all the data, later rows too"
        return self._dated(self._smoothed(), describes=describes)

    def hindsight_volatility(self) -> pd.Series:
        """Return each past row's volatility under its final posterior."""
        volatility = self._working_posterior().volatility()
        steps = self.steps[-len(volatility) :]
        return self._dated(pd.Series(volatility, steps, name="hindsight_volatility"))

    def to_arviz(self, chains: int | None) -> Any:
        """Return its posterior, pointwise likelihoods and replicas in ArviZ's form."""
        posterior = self._working_posterior()
        if chains is not None:
            chains = check_count("chains", chains, 1, 100)
            _, opening = self._as_filter(self.data.opening)
            posterior = posterior.with_chains(chains, self.member.seed, opening)
        return inference_data(**posterior.for_arviz(self.state.log_factor), units=self.units())

    def _as_filter(self, rows: Rows) -> tuple[FilterRunner, Rows]:
        runner: Any = self.member.runner
        return runner.as_filter(*map(self.member.from_start, (self.data.opening, rows)))

    def _recorded(self, table: str) -> Arrays | None:
        return records(self.data.parts, self.position).get(table)

    def _working_posterior(self) -> Posterior:
        if self.state.failure:
            raise InputError(f"{self.name!r} has no posterior: it {self.state.failure}.")
        return self.posterior

    def _smoothed(self) -> pd.DataFrame:
        """Summarise the smoothed states, with those recorded as their rows left its memory."""
        by_chain = self._working_posterior().refreshed().smoothed_states()
        pooled = {site: np.hstack([chain[site] for chain in by_chain]) for site in by_chain[0]}
        columns = summarise(pooled)
        latest = {"step": self.steps[-len(next(iter(columns.values()))) :], **columns}
        earlier = self._recorded("smoothed")
        if earlier:  # each was recorded at a later step, which `lag` counts in learned rows
            rows = np.searchsorted(self.steps, earlier["step"]) - earlier["lag"]
            earlier = {"step": self.steps[rows], **only_keys(earlier, columns)}
        return _by_statistic(earlier, latest)

    def _dated(self, table: pd.DataFrame, **attrs: str) -> pd.DataFrame:
        """Return a table with times in place of its step numbers, and without the warm-up."""
        positions = table.index.to_numpy(int) + self.member.feed.depth
        is_scored = positions >= self.data.warmup
        table = table[is_scored].set_axis(self.data.times[positions[is_scored]])
        table.attrs = attrs
        return table


def _by_statistic(*parts: Arrays | None) -> pd.DataFrame:
    """Return columns named "site:statistic" under two levels of header. A step's last row holds."""
    table = pd.concat([pd.DataFrame(part) for part in parts if part])
    table = table.drop_duplicates("step", keep="last").set_index("step")
    names = [tuple(column.rsplit(":", 1)) for column in table.columns]
    return table.set_axis(pd.MultiIndex.from_tuples(names, names=["name", "statistic"]), axis=1)
