"""The command line: one module a command. Each imports its heavy work late, so that `--help` is quick."""
