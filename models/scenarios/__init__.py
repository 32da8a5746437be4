"""The shipped scenarios."""

from pathlib import Path


def scenario_files(*names: str) -> dict[str, Path]:
    return {name: Path(__file__).with_name(f"{name}.toml") for name in names}
