"""Combiners that apply Bayes' rule to the mixtures that several other rules produce.

Each member rule keeps its own weights on the experts, and so makes a mixture with a score of its
own. The members are weighted by those scores, as experts are under `bma`. The result is again a
mixture of the experts, whose total score is never far behind that of the best member.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import vmap
from jax.scipy.special import logsumexp
from jax.tree_util import tree_map

from smc_stack.aliases import Array, Numeric, PyTree
from smc_stack.combiners.core import (
    Advance,
    Combiner,
    PriorWeights,
    Update,
    advance,
    advance_with_absences,
    built_in,
    documented,
    log_weights_of,
    normalised,
)
from smc_stack.combiners.multiplicative import (
    MultiplicativeState,
    blend,
    bma,
    posterior,
    soft_bayes_update,
)
from smc_stack.combiners.newton import newton_init, newton_update, ons
from smc_stack.errors import InputError

_AUTO_SHARE = 0.1


class AveragingState(NamedTuple):
    """The state of a combiner that averages several member rules by Bayes' rule."""

    log_weights: Numeric
    """The effective log weights on the experts."""
    member_log_weights: Numeric
    families: tuple[PyTree, ...]
    """For each update function, the stacked states of the members that share it."""
    share: Numeric
    """After row t, `share` / t of the weight is spread evenly over the members again."""
    steps: Numeric


@dataclass(frozen=True)
class _AveragingUpdate:
    """The update of a Bayesian average of rules, with one update function for each family.

    It reweights the member rules by their mixtures' scores, and then updates each of them.
    """

    updates: tuple[Update, ...]

    def __call__(self, state: AveragingState, log_scores: Array) -> AveragingState:
        return self.with_absences(state, log_scores, log_scores, step=advance)

    def with_absences(
        self,
        state: AveragingState,
        filled: Array,
        log_scores: Array,
        step: Advance = advance_with_absences,
    ) -> AveragingState:
        """Update the state with a row on which some experts may have no score.

        The members are reweighted on `filled`, the row with its gaps imputed. Each member then
        imputes the gaps in `log_scores` in its own way, as it takes its `step`.
        """
        relative = filled - filled.max()
        member_scores = logsumexp(_on_experts(state.families) + relative, axis=1)
        member_scores = jnp.maximum(member_scores, -1e300)
        steps = state.steps + 1
        on_members = blend(
            posterior(state.member_log_weights, member_scores),
            -np.log(len(member_scores)),
            share=state.share / steps,
        )
        families = tuple(
            vmap(partial(step, update), in_axes=(0, None))(family, log_scores).state
            for update, family in zip(self.updates, state.families, strict=True)
        )
        effective = logsumexp(on_members[:, None] + _on_experts(families), axis=0)
        return AveragingState(effective, on_members, families, state.share, steps)


def _on_experts(families: Sequence[PyTree]) -> Array:
    """Return the members' normalised log weights on the experts, shape (n_members, n_experts)."""
    log_weights = jnp.concatenate([log_weights_of(family) for family in families])
    return vmap(normalised)(log_weights)


def _first_state(families: Sequence[Sequence[PyTree]], share: float) -> AveragingState:
    """Return equal weights on the members, whose first states are grouped by update function."""
    stacked = tuple(tree_map(lambda *leaves: np.stack(leaves), *family) for family in families)
    weights = np.exp(np.concatenate([log_weights_of(family) for family in stacked]))
    weights /= weights.sum(axis=1, keepdims=True)
    return AveragingState(
        log_weights=np.log(weights.mean(axis=0)),
        member_log_weights=np.full(len(weights), -np.log(len(weights))),
        families=stacked,
        share=share,
        steps=0.0,
    )


@documented
def hybrid(rule: Combiner | None = None, *, prior: PriorWeights = None) -> Combiner:
    """Return a combiner that applies Bayes' rule to `bma` and a stacking rule.

    Its regret to the best of K experts is at most ln K + ln 2.

    Parameters
    ----------
    rule : Combiner, optional
        An online stacking rule with no prior of its own. The default is `ons()`.
    $prior

    Returns
    -------
    Combiner

    References
    ----------
    Waxman, Llorente and Djurić (2025), Bayesian ensembling: insights from online optimization and
    empirical Bayes. arXiv 2505.15638.

    Examples
    --------
    >>> ss.combiners.hybrid(ss.combiners.eg())
    hybrid(rule=eg(eta=0.01, share=0.0))
    """
    stacking = ons() if rule is None else rule
    bayes = bma()
    if not isinstance(stacking, Combiner) or stacking.name == "bcrp":
        raise InputError(f"rule must be an online combiner, such as ons(), not {rule!r}.")
    if stacking.prior is not None:
        raise InputError("Give the prior to hybrid itself, which passes it to its rule.")

    return built_in(
        "hybrid",
        init=lambda log_prior: _first_state(
            [[bayes.init(log_prior)], [stacking.init(log_prior)]], share=0.0
        ),
        update=_AveragingUpdate((bayes.update, stacking.update)),
        prior=prior,
        rule=stacking,
    )


def auto_members(log_prior: np.ndarray) -> list[list[PyTree]]:
    """Return the initial states of the 21 rules that `auto` averages, in two families.

    The first has `bma`, anytime Soft-Bayes and a grid of fixed rates. The second has `ons` and two
    `dons`.
    """
    etas_and_shares = [
        (1.0, 0.0),
        (0.0, 0.0),
        *product((1.0, 0.3, 0.1, 0.03), (0.1, 0.01, 1e-3, 1e-4)),
    ]
    discounted = [
        newton_init(log_prior, gain=1.0, smoothing=1e-3, discount=gamma, from_last_point=True)
        for gamma in (0.99, 0.999)
    ]
    return [
        [MultiplicativeState(log_prior, log_prior, *rates) for rates in etas_and_shares],
        [ons().init(log_prior), *discounted],
    ]


@documented
def auto(*, prior: PriorWeights = None) -> Combiner:
    """Return the default combiner, which applies Bayes' rule to 21 rules and learning rates.

    After row t, a share of 0.1 / t of the weight is spread evenly over these members. After T rows
    its regret to its best member is at most ln 21 + (1 + ln T) / 9, and its regret to the best of K
    experts is at most ln K more.

    Parameters
    ----------
    $prior

    Returns
    -------
    Combiner

    Examples
    --------
    >>> ss.Stack().combiner
    auto()
    """
    return built_in(
        "auto",
        init=lambda log_prior: _first_state(auto_members(log_prior), _AUTO_SHARE),
        update=_AveragingUpdate((soft_bayes_update, newton_update)),
        prior=prior,
    )
