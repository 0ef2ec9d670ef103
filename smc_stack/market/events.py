"""What happened in the data, and how to say it."""

from typing import NamedTuple


class Event(NamedTuple):
    kind: str
    first: int
    last: int
    """Positions among the observations."""
    size: float


class _Wording(NamedTuple):
    what: str
    if_allowed_for: str
    otherwise: str


_WORDINGS = {
    "halt": _Wording(
        "The price stood still for {size:,.0f} rows, {first} to {last}: a halt or a stale feed.",
        "That taught nothing, and forecasts within it allow for trading to resume.",
        "The models take that for calm, so their forecasts become too narrow.",
    ),
    "suspension": _Wording(
        "There is no row in the {size:,.0f} days from {first} to {last}.",
        "The forecast after them was widened.",
        "The models take the move across them for that of one step.",
    ),
    "thin": _Wording(
        "Trading was thin from {first} to {last}: up to {size:.0%} of returns were zero.",
        "Forecasts there set aside a probability for a zero, and zeros taught nothing.",
        "The models take those for calm, so their quantiles are too narrow.",
    ),
    "suspect_price": _Wording(
        "The move of {size:.3g} at {first} was reversed at {last}: probably a bad price.",
        "It stopped teaching once it had reversed, and both rows are still scored.",
        "The models take both moves for real, so their forecasts stay too wide.",
    ),
    "floor": _Wording(
        "From {first} to {last} the volatility was {size:.2g} of the scale that the experts began "
        "on, near or below their floor of 0.02.",
        "They started again on those rows.",
        "Their forecasts cannot become narrow enough.",
    ),
    "scale": _Wording(
        "From {first} to {last} the volatility was {size:.3g} times the scale that the experts "
        "began on.",
        "They started again on those rows.",
        "Their priors do not suit that.",
    ),
    "drift": _Wording(
        "From {first} to {last} the mean, {size:.3g}, was far from zero or from what it had been.",
        "The experts learned from there on around that mean.",
        "The models' priors expect a mean that is small beside the noise.",
    ),
    "pattern": _Wording(
        "By {last} it was clear that volatility follows the time of day or of the week.",
        "Forecasts follow that pattern.",
        "The models do not know the time, so some bars' forecasts are always too narrow.",
    ),
}


def describe(event: Event, first: str, last: str, is_allowed_for: bool) -> str:
    """`first` and `last` are the labels of its rows."""
    wording = _WORDINGS[event.kind]
    what = wording.what.format(size=event.size, first=first, last=last)
    return f"{what} {wording.if_allowed_for if is_allowed_for else wording.otherwise}"
