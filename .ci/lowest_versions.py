"""Print the lower bounds of pyproject.toml as exact requirements. `--extras` adds those of the extras."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = project["dependencies"]
if "--extras" in sys.argv:
    for name, extra in project["optional-dependencies"].items():
        if name not in ("all", "test", "dev"):
            requirements += extra

lowest = {}
for requirement in requirements:
    bound, semicolon, marker = requirement.partition(";")
    name, version = bound.split(">=")  # a requirement with no lower bound stops the stage
    key = name, semicolon + marker
    lowest[key] = max(lowest.get(key, ()), tuple(map(int, version.split(",")[0].split("."))))
for (name, marker), version in lowest.items():
    print(f"{name}=={'.'.join(map(str, version))}{marker}")
