"""Models, forces, rules, scenarios and views by name."""
