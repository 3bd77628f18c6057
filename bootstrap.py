#!/usr/bin/env python3
"""Set stacfuse up in .venv beside this file, then run it.

    python3 bootstrap.py demo     the demo; any other stacfuse command works too
    python3 bootstrap.py test     the tests; --quick runs a short set, and further words go to pytest
    python3 bootstrap.py lint     ruff, mypy and the import rules

It needs only Python and pip, and installs again only when the pinned versions change. The tools for tests and checks
are installed only for those two commands.
"""

import hashlib
import os
import platform
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")
CHECKS = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"])
NEWEST_PYTHON = (3, 14)  # The newest for which every pinned version has a wheel.


def main(words):
    if sys.version_info < (3, 11):  # noqa: UP036 - this file must run on any Python, to say so.
        sys.exit(f"stacfuse needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if not words:
        sys.exit(__doc__)
    install(with_tools=words[0] in ("test", "lint"))
    if words[0] == "test":
        # One more than the cores, because several tests mostly wait for a server or a schedule.
        workers = ["-n", str(min((os.cpu_count() or 1) + 1, 4)), "--dist", "loadfile", "--no-loadscope-reorder"]
        return subprocess.call([PYTHON, "-m", "pytest", *workers, *words[1:]], cwd=ROOT)
    if words[0] == "lint":
        return max(subprocess.call([str(PROGRAMS / name), *rest], cwd=ROOT) for name, *rest in CHECKS)
    # So that the commands which stacfuse suggests can be typed as they stand.
    if str(PROGRAMS) not in os.environ.get("PATH", "").split(os.pathsep):
        activate = PROGRAMS / "activate"
        print(
            f"To get the stacfuse command in this shell: {'' if os.name == 'nt' else 'source '}{activate}\n", flush=True
        )
    return subprocess.call([str(PROGRAMS / "stacfuse"), *words])


def install(with_tools):
    pins = b"".join((ROOT / name).read_bytes() for name in ("requirements.lock", "pyproject.toml"))
    stamp, wanted = VENV / "installed", hashlib.sha256(pins + bytes(ROOT)).hexdigest()
    target = ".[dev]" if with_tools else "."
    if stamp.is_file() and stamp.read_text() in (wanted + target, wanted + ".[dev]"):
        return
    print(f"Installing into {VENV}. This takes a minute or a few, once.", flush=True)
    if not (VENV / "pyvenv.cfg").is_file():
        venv.create(VENV, symlinks=os.name != "nt")
    # Debian's Python cannot put pip into a new environment, but its own pip can install there.
    if succeeds([PYTHON, "-m", "ensurepip"], quietly=True):
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    else:
        pip = [sys.executable, "-m", "pip", "--python", PYTHON, "install", "--quiet"]
    # Nothing is compiled. The one tool that has no wheel is plain Python.
    packages = ["--only-binary", ":all:", "--no-binary", "version-parser", "--editable", target]
    if sys.version_info[:2] > NEWEST_PYTHON or (sys.platform, platform.machine()) == ("darwin", "x86_64"):
        print("Some pinned versions have no wheels for this Python or this machine, so others are chosen.", flush=True)
    else:
        packages += ["--constraint", "requirements.lock"]
    uv = [PYTHON, "-m", "uv", "pip", "install", "--quiet", "--python", PYTHON, "--prerelease", "disallow"]
    # Most modules are never imported, so compiling them all pays only if Python may not keep what it compiles.
    uv += ["--compile-bytecode"] if sys.dont_write_bytecode else []
    # uv is many times faster, but only pip knows pip's own index settings.
    if not (succeeds([*pip, "uv"], quietly=True) and succeeds([*uv, *packages])) and not succeeds([*pip, *packages]):
        sys.exit(
            "The installation failed; the reason is above. Check the network, then run this again. If a package has "
            f"no wheel, delete {VENV} and use a Python from 3.11 to {'.'.join(map(str, NEWEST_PYTHON))}."
        )
    stamp.write_text(wanted + target)


def succeeds(command, quietly=False):
    return subprocess.run(command, cwd=ROOT, capture_output=quietly, check=False).returncode == 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
