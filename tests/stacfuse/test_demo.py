import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from PIL import Image

from tests.support.jobs import stacfuse
from tests.support.schemas import read_catalog

ROOT = Path(__file__).parents[2]


def test_a_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    shutil.unpack_archive(wheel := next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    sources = (path for name in ("fusion_core", "catalogs", "flows", "stacfuse") for path in (ROOT / name).rglob("*.*"))
    needed = {path.relative_to(ROOT).as_posix() for path in sources if "__pycache__" not in path.parts}
    assert needed <= set(zipfile.ZipFile(wheel).namelist())

    # The wheel's source is the same, so the compiled kernels serve. .ci/lowest runs the demo without them.
    for path in (path for name in ("fusion_core", "catalogs") for path in (ROOT / name).rglob("*.nb[ic]")):
        (copy := tmp_path / "site" / path.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(path, copy)

    script = "import sys, stacfuse.__main__; assert '/site/' in stacfuse.__file__; sys.exit(stacfuse.__main__.main())"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, "-c", script, "demo"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert "simulated" in done.stdout
    assert "stacfuse browse" in done.stdout
    fused, landsat_alone, modis_alone = map(float, re.findall(r"MAE (\S+)", done.stdout))
    assert fused < landsat_alone < modis_alone
    assert len(read_catalog(tmp_path / "stacfuse-demo")) > 20
    assert Image.open(tmp_path / "stacfuse-demo" / "demo.png").width > 1000


def test_the_demo_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    assert "other files" in stacfuse("demo", out=tmp_path).message
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
