"""Finds the scenario files that a plugin ships."""

from pathlib import Path


def scenario_files(module_file: str, *names: str) -> dict[str, Path]:
    """Return the path of each named scenario, in the folder `scenarios` beside a module's file."""
    return {name: Path(module_file).with_name("scenarios") / f"{name}.toml" for name in names}
