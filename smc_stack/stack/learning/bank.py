"""The banks of experts, and built-in experts from their config keys."""

from collections.abc import Callable, Collection, Mapping
from itertools import filterfalse

from smc_stack import models
from smc_stack.aliases import JSON
from smc_stack.containers import also_in, map_values
from smc_stack.errors import InputError, call_with_keys, check_choice, check_known
from smc_stack.experts import GaussianProcess, Linear, NeuralNetwork, Pretrained
from smc_stack.experts.kinds import bases_of
from smc_stack.experts.smc import SMC, SMC_KEYS
from smc_stack.measures import BAR, IMPLIED, MEASURES, REALISED, is_joined

_SKEWED = {"innovations": "skew_t", "mean": "ar1", "jumps": True}
BANKS = ("default", "lean", "instant")
DEFAULT_FILTERS: dict[str, JSON] = {
    "garch": {"model": "garch"},
    "gjr": {"model": "gjr_garch"},
    "egarch": {"model": "egarch", "jumps": True},
    "garch_t": {"model": "garch", "innovations": "t"},
    "score_driven_t": {"model": "score_driven", "innovations": "t", "mean": "zero", "jumps": True},
    "component": {"model": "component_egarch", **_SKEWED},
    "score_driven": {"model": "score_driven", **_SKEWED},
}
REGRESSORS = {
    "linear": Linear,
    "gaussian_process": GaussianProcess,
    "neural_network": NeuralNetwork,
}


def filtered(factory: Callable[..., object], keys: JSON) -> SMC:
    """Return an `SMC` whose model `factory` makes from the keys that are not the filter's own."""
    of_model = dict(keys)
    of_filter = {key: of_model.pop(key) for key in SMC_KEYS if key in keys}
    return SMC(call_with_keys(factory, of_model, SMC_KEYS), **of_filter)


def built_in_expert(recipe: JSON) -> object:
    """Return the built-in expert that these config keys describe."""
    keys = dict(recipe)
    name = keys.pop("model")
    check_choice("model", name, [*models.__all__, *REGRESSORS, "external", "pretrained"])
    if name == "pretrained":
        check_known("key", keys, ["weights"])
        return Pretrained(**keys)
    if name in REGRESSORS:
        return call_with_keys(REGRESSORS[name], keys)
    return filtered(getattr(models, name), keys)


def measured_recipes(columns: Collection[str]) -> dict[str, JSON]:
    """Return the config keys of the `measured_egarch` experts that can read these columns.

    There is one for bars, one for a realised variance and one for an implied volatility.
    """
    recipes: dict[str, JSON] = {}
    keys: JSON = {"model": "measured_egarch", "measure": "none"}
    for kind, column in (("bars", BAR), ("realised", REALISED)):
        if column in columns:
            recipes[kind] = keys = keys | {"measure": kind}
    if IMPLIED in columns:  # it also reads the better of the other two
        recipes["implied"] = keys | {"implied": True}
    return recipes


def chosen_experts(
    experts: Mapping[str, object] | None, bank: str | None, columns: list[str]
) -> Mapping[str, object]:
    """Return a bank's experts and a user's own, which replace any of the same name.

    Without a bank, the built-in experts that read these measures join the user's, as does the
    network if one of them builds on it. A bank gains `covariates` for any columns from a second
    file, or else for an implied volatility.
    """
    check_known("measure", filterfalse(is_joined, columns), MEASURES)
    if not isinstance(experts, Mapping | None):
        return experts  # StackSpec refuses it
    recipes = measured_recipes(columns)
    if bank is None and experts is not None:
        if taken := recipes.keys() & experts.keys():
            raise InputError(f"measures adds an expert called {taken.pop()!r}. Rename yours.")
        lacks_base = "pretrained" in set(bases_of(experts).values()).difference(experts)
        base = {"pretrained": Pretrained()} if lacks_base else {}
        return {**base, **experts, **map_values(built_in_expert, recipes)}
    bank = "default" if bank is None else bank
    check_choice("bank", bank, BANKS)
    best = ["component", *recipes][-1]  # the one that reads the most
    recipes = DEFAULT_FILTERS | recipes
    filters = {"default": recipes, "lean": {best: recipes[best]}, "instant": {}}[bank]
    pretrained = Pretrained(_dated_only=bank == "default")
    chosen = {**map_values(built_in_expert, filters), "pretrained": pretrained, **(experts or {})}
    if covariates := [*filter(is_joined, columns)] or also_in(columns, [IMPLIED]):
        chosen.setdefault("covariates", SMC(models.covariate_effects(), columns=covariates))
    return chosen
