"""Install cepi in clean environments outside the checkout.

routes: from an sdist, from a wheel with no compiler on the path, and from a git URL; each then runs the tour.
oldest: with the oldest dependencies that pyproject.toml allows; it then runs the tests.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from install_requirements import PROJECT, requirements

ROOT = Path(__file__).parents[1]


def run(*command: object, folder: Path, path: str | None = None) -> None:
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(list(map(str, command)), cwd=folder, env=variables | ({"PATH": path} if path else {}), check=True)


def installed(folder: Path, *wanted: str, bare: bool = False) -> Path:
    """A new environment's Python. A `bare` one sees no program outside the environment."""
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    run(
        python,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        *wanted,
        folder=folder,
        path=str(python.parent) if bare else None,
    )
    return python


def routes(scratch: Path, sdist: Path, wheel: Path) -> None:
    sources = {"wheel": wheel.as_uri(), "sdist": sdist.as_uri(), "git": f"git+{ROOT.as_uri()}"}

    def tour(name: str) -> str:
        folder = scratch / name
        python = installed(folder, sources[name], *requirements("plot"), bare=name == "wheel")
        run(python, shutil.copy(ROOT / "examples" / "tour.py", folder), folder=folder, path=str(python.parent))
        return f"The {name} route installs and runs the tour."

    with ThreadPoolExecutor() as pool:
        print(*pool.map(tour, sources), sep="\n")


def oldest(scratch: Path, sdist: Path, wheel: Path) -> None:
    pins = [line.replace(">=", "==") for line in PROJECT["dependencies"] + requirements("all")]
    python = installed(scratch / "oldest", str(wheel), *pins, "pytest", "pytest-xdist", "hypothesis")
    pytest = python.with_name("pytest")
    run(pytest, "-q", "-n", "auto", "-o", f"pythonpath={ROOT / 'tests'}", ROOT / "tests", folder=scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run(sys.executable, "-m", "build", "--quiet", "--outdir", scratch, ROOT, folder=scratch)
        {"routes": routes, "oldest": oldest}[sys.argv[1]](scratch, *scratch.glob("*.tar.gz"), *scratch.glob("*.whl"))
