from smc_stack.cli import run

run()
