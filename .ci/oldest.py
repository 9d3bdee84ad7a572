"""Print the lower bounds that pyproject.toml gives for the numerical libraries, as exact requirements."""

import tomllib
from pathlib import Path

LIBRARIES = ("numpy", "scipy", "pandas", "formulaic")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))
bounds = dict(requirement.split(">=") for requirement in project["project"]["dependencies"])
for name in LIBRARIES:
    print(f"{name}=={bounds[name]}")
