"""Run the demonstration or the tests, with nothing installed but Python 3.11 or later.

    python run.py demo                    fit a model to real data and write report.html
    python run.py test [pytest options]   run all but the slow tests, on all cores

Both install what they need into .venv beside this file. Delete that folder to start afresh.
"""

# So that an older Python gets as far as the message about its version.
from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(*arguments: object, quiet: bool = False) -> int:
    """The exit status of the environment's Python, started in the project's folder."""
    output = subprocess.DEVNULL if quiet else None
    # Windows would otherwise write redirected output in a code page that has no Greek letters.
    variables = {**os.environ, "PYTHONUTF8": "1"}
    command = [str(PYTHON), *map(str, arguments)]
    return subprocess.call(command, cwd=ROOT, env=variables, stdout=output, stderr=output)


def create_environment() -> None:
    if PYTHON.exists() and run("-c", "import pip", quiet=True) == 0:
        return
    if ENVIRONMENT.is_dir() and any(ENVIRONMENT.iterdir()) and not (ENVIRONMENT / "pyvenv.cfg").exists():
        sys.exit(f"{ENVIRONMENT} is not a Python environment. Move it away and try again.")
    print(f"Creating {ENVIRONMENT}", flush=True)
    try:
        venv.create(ENVIRONMENT, clear=True, symlinks=os.name != "nt", with_pip=True)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(
            f"{ENVIRONMENT} could not be created: {error}\n"
            "On Debian and Ubuntu, install the package python3-venv first."
        )


def install(extra: str = "") -> None:
    """Install the project, unless that was done for this folder and this pyproject.toml."""
    create_environment()
    fingerprint = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra or 'base'}"
    if stamp.exists() and stamp.read_text() == fingerprint:
        return
    print("Installing gss_py and its dependencies. The first time takes a minute or two.", flush=True)
    target = f".[{extra}]" if extra else "."
    if run("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target):
        sys.exit("The installation failed; pip's message is above. It needs access to a package index.")
    stamp.write_text(fingerprint)


def demo() -> int:
    install()
    return run(ROOT / "examples" / "star98.py")


def test(options: list[str]) -> int:
    install("test")
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder) / "results.xml"
        status = run(
            "-m", "pytest", "-n", "auto", "-rfEs", "-m", "not slow", f"--junitxml={results}", *options
        )
        if results.exists() and (count := skipped_for_chromium(results)):
            print(
                f"\nSkipped {count} of the report's browser tests, because Chromium was not found.\n"
                "To run them, install Chromium or Chrome (on Debian: apt-get install chromium)."
            )
    return status


def skipped_for_chromium(results: Path) -> int:
    skipped = ElementTree.parse(results).iter("skipped")
    return sum("chromium" in f"{entry.get('message')} {entry.text}".lower() for entry in skipped)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this file runs before pip can check the version
        sys.exit(f"gss_py needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if arguments == ["demo"]:
        return demo()
    if arguments[:1] == ["test"]:
        return test(arguments[1:])
    wanted_help = arguments in (["-h"], ["--help"])
    print(__doc__, file=sys.stdout if wanted_help else sys.stderr)
    return 0 if wanted_help else 2


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
