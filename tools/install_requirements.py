"""Install cepi's requirements and those of one extra, or with "build" just what its build needs."""

import subprocess
import sys
import tomllib
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
PROJECT = SETTINGS["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for line in PROJECT["optional-dependencies"][extra]:
        if line.startswith("cepi["):
            found += [item for inner in line[5:-1].split(",") for item in requirements(inner)]
        else:
            found.append(line)
    return found


if __name__ == "__main__":
    extra = sys.argv[1]
    wanted = SETTINGS["build-system"]["requires"] if extra == "build" else PROJECT["dependencies"] + requirements(extra)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", *wanted]))
