"""The particle filter of a model on top, whose base's forecasts are further columns of its x."""

from __future__ import annotations

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from smc_stack.aliases import Array
from smc_stack.experts.filtering.runner import FilterRunner, Shape
from smc_stack.experts.filtering.units import Units
from smc_stack.experts.runner import Rows


class FilterOnBase(FilterRunner):
    """A filter whose x has its covariates, then its base's mean and volatility, then its form."""

    def __init__(self, unbound: FilterRunner, x_shape: Shape, kind: str) -> None:
        """`x_shape` is that of a row of the covariates, and `kind` names a `BaseForecast`."""
        super().__init__(unbound.model, unbound.settings, unbound.title)
        self.x_shape = x_shape
        self.kind = kind
        if recipe := self.hints.recipe and self.hints.recipe():  # the key of its cached programs
            self.hints = replace(self.hints, recipe=lambda: recipe | {"base": [kind, x_shape]})

    def call_for(self, x_shape: Shape) -> Any:
        call = super().call_for(self.x_shape)
        count = prod(self.x_shape)

        def with_base(y: Array, x: Array) -> object:
            from smc_stack.experts.on_top import distributions  # it imports NumPyro

            base = getattr(distributions, self.kind)(
                x[:, count], x[:, count + 1], x[:, count + 2 :]
            )
            bound = replace(call, settings={**call.settings, "base": base})
            return bound(y, x[:, :count] if self.x_shape else x[:, 0])

        return with_base

    def units_for(self, warmup: Rows) -> Units:
        scale, x_scale = super().units_for(warmup)
        count = prod(self.x_shape)
        return Units(scale, np.r_[x_scale[:count], scale, scale, np.ones(len(x_scale) - count - 2)])
