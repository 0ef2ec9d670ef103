from smc_stack.cli import main

main()
