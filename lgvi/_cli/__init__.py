"""The `lgvi` command line. A module of subcommands adds its parsers in `add_commands`."""
