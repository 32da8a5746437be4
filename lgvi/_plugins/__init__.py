"""The plugin system, which finds models, forces, rules, scenarios and views by name."""
