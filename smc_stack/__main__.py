"""This module lets `python -m smc_stack` run the command."""

from smc_stack.cli import run

run()
