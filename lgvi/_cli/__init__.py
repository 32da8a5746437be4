"""The `lgvi` command."""
