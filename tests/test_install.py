"""What bootstrap.py installs must have wheels on every platform that the README names."""

import os
import subprocess
import sys

import pytest

from bootstrap import NEWEST_PYTHON, ROOT

X86_LINUX, WINDOWS, INTEL_MAC = "x86_64-manylinux_2_28", "x86_64-pc-windows-msvc", "x86_64-apple-darwin"
PINNED = (X86_LINUX, "aarch64-manylinux_2_28", "aarch64-apple-darwin", WINDOWS)


def wheels(platform, python, *options):
    """The pins that a resolver chooses when it may compile nothing. It asks the package index."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--no-header", "--no-annotate"]
    command += ["--only-binary=:all:", f"--python-platform={platform}", f"--python-version={python}", *options]
    settings = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    if "Failed to fetch" in done.stderr and not os.environ.get("CI"):
        pytest.skip("needs the package index")
    assert done.returncode == 0, done.stderr
    return dict(line.split("==") for line in done.stdout.split())


@pytest.mark.parametrize("python", ["3.11", "{}.{}".format(*NEWEST_PYTHON)])
@pytest.mark.parametrize("platform", PINNED)
def test_the_lock_has_wheels_and_pins_all_that_is_needed(platform, python):
    chosen = wheels(platform, python, "--constraint=requirements.lock")
    locked = (ROOT / "requirements.lock").read_text().split()
    assert [name for name, version in chosen.items() if f"{name}=={version}" not in locked] == []
    assert ("pyhdf" in chosen) == (platform in (X86_LINUX, WINDOWS))
    assert not chosen.keys() & {"pytest", "moto", "mypy", "mkdocs"}


def test_an_intel_mac_has_wheels_of_other_versions():
    assert "numba" in wheels(INTEL_MAC, "3.12", "--prerelease=disallow")
