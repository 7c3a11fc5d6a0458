"""Install cepi's requirements and those of one extra, without building cepi itself."""

import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for line in PROJECT["optional-dependencies"][extra]:
        if line.startswith("cepi["):
            found += [item for inner in line[5:-1].split(",") for item in requirements(inner)]
        else:
            found.append(line)
    return found


if __name__ == "__main__":
    wanted = PROJECT["dependencies"] + requirements(sys.argv[1])
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *wanted]))
