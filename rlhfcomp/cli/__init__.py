"""The `rlhfcomp` command: one file for each subcommand, with a `run(argv)`."""
