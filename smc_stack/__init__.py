"""Online probabilistic forecasting: NumPyro models, filtered by SMC and stacked as data arrive.

The names in `__all__`, and in `__all__` of the modules among them, are the public interface.
Everything else is private. Nothing heavy is imported until a name is used.
"""

import re
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from smc_stack import cache as _cache  # noqa: F401  (it notes the time of this import)

__version__ = "1.3.0"

# Each is "module:attribute", or a module if no attribute follows. Its last word is its public name.
_PUBLIC = [
    "experts.smc:SMC",
    "combiners.table:Combination",
    "combiners.core:Combiner",
    "evaluation.overview:Evaluation",
    "protocols:Expert",
    "predictive.distribution:Forecast",
    "stack.backtest:HorizonBacktest",
    "predictive.horizon:HorizonForecast",
    "errors:InputError",
    "checks.model:ModelCheck",
    "runs.portfolios.run:Portfolio",
    "portfolio.risk.forecast:PortfolioForecast",
    "protocols:Predictive",
    "stack.result:Result",
    "stack.core:Stack",
    "errors:StackWarning",
    "validation.core:Validation",
    "checks.expert:check_expert",
    "checks.model:check_model",
    "combiners.table:combine",
    "combiners:",
    "portfolio.dependence:",
    "models.distributions:",
    "evaluation:",
    "experts:",
    "integrations:",
    "runs.portfolios.api:load_portfolio",
    "models:",
    "runs.many.panel:panel",
    "report.plots:",
    "reading.api:read_bars",
    "config:read_config",
    "reading.api:read_returns",
    "reading.api:read_yahoo",
    "runs.portfolios.api:run_portfolio",
    "checks.simulation:simulate",
    "reading.api:sp500",
    "runs.validation:validate",
    "runs.many.walk:walk_forward",
    "report.page:write_report",
]
_HOMES = {re.findall(r"\w+", home)[-1]: home for home in _PUBLIC}

if TYPE_CHECKING:  # a type checker takes "import X as X" to mean that X is public
    from smc_stack import combiners as combiners
    from smc_stack import evaluation as evaluation
    from smc_stack import experts as experts
    from smc_stack import integrations as integrations
    from smc_stack import models as models
    from smc_stack.checks.expert import check_expert as check_expert
    from smc_stack.checks.model import ModelCheck as ModelCheck
    from smc_stack.checks.model import check_model as check_model
    from smc_stack.checks.simulation import simulate as simulate
    from smc_stack.combiners.core import Combiner as Combiner
    from smc_stack.combiners.table import Combination as Combination
    from smc_stack.combiners.table import combine as combine
    from smc_stack.config import read_config as read_config
    from smc_stack.errors import InputError as InputError
    from smc_stack.errors import StackWarning as StackWarning
    from smc_stack.evaluation.overview import Evaluation as Evaluation
    from smc_stack.experts.smc import SMC as SMC
    from smc_stack.models import distributions as distributions
    from smc_stack.portfolio import dependence as dependence
    from smc_stack.portfolio.risk.forecast import PortfolioForecast as PortfolioForecast
    from smc_stack.predictive.distribution import Forecast as Forecast
    from smc_stack.predictive.horizon import HorizonForecast as HorizonForecast
    from smc_stack.protocols import Expert as Expert
    from smc_stack.protocols import Predictive as Predictive
    from smc_stack.reading.api import read_bars as read_bars
    from smc_stack.reading.api import read_returns as read_returns
    from smc_stack.reading.api import read_yahoo as read_yahoo
    from smc_stack.reading.api import sp500 as sp500
    from smc_stack.report import plots as plots
    from smc_stack.report.page import write_report as write_report
    from smc_stack.runs.many.panel import panel as panel
    from smc_stack.runs.many.walk import walk_forward as walk_forward
    from smc_stack.runs.portfolios.api import load_portfolio as load_portfolio
    from smc_stack.runs.portfolios.api import run_portfolio as run_portfolio
    from smc_stack.runs.portfolios.run import Portfolio as Portfolio
    from smc_stack.runs.validation import validate as validate
    from smc_stack.stack.backtest import HorizonBacktest as HorizonBacktest
    from smc_stack.stack.core import Stack as Stack
    from smc_stack.stack.result import Result as Result
    from smc_stack.validation.core import Validation as Validation
else:
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that importing the package is quick."""
    if name in _HOMES:
        return resolve_name(f"{__name__}.{_HOMES[name]}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return sorted(_HOMES)
