"""The wheel holds everything, and works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from support import ROOT, command


@pytest.mark.serial
def test_the_wheel_runs_an_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__"))
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, capture_output=True, check=True)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    modules = [
        path
        for path in source.glob("*/**/*.py")
        if path.relative_to(source).parts[0] not in ("build", "tests", "scripts", "benchmarks")
    ]
    assert len(list(site.rglob("*.py"))) == len(modules)

    env = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import popfem; print(popfem.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, env={**os.environ, **env}, text=True).startswith(str(site))
    command("new", "disc", cwd=tmp_path, env=env)
    assert json.loads(command("run", "disc.toml", "--json", "--no-plots", cwd=tmp_path, env=env).stdout)["persists"]


@pytest.mark.serial
def test_the_community_wheel_s_own_module_is_not_needed(tmp_path):
    code = "import sys; sys.modules['dolfinx_solver'] = None; import popfem; print(popfem.run(popfem.new('disc')))"
    assert "total 74.95" in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
