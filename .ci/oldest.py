"""Print the lower bounds that pyproject.toml gives for what users install, as exact requirements."""

import tomllib
from pathlib import Path

DEVELOPMENT = ("test", "lint")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))[
    "project"
]
extras = [group for name, group in project["optional-dependencies"].items() if name not in DEVELOPMENT]
for group in (project["dependencies"], *extras):
    for requirement in group:
        name, bound = requirement.partition(",<")[0].split(">=")
        print(f"{name}=={bound}")
# The oldest matplotlib calls names that later versions of its parser warn about.
print("pyparsing<3.3")
