"""The wheel holds everything, and works away from the checkout."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import popfem
from popfem.runtime.stack import EXTRAS
from support import ROOT, command

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_wheel_runs_an_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__"))
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, capture_output=True, check=True)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    modules = [
        path
        for path in source.glob("*/**/*.py")
        if path.relative_to(source).parts[0] not in ("build", "docs", "tests", "scripts", "benchmarks")
    ]
    assert len(list(site.rglob("*.py"))) == len(modules)
    assert len(list(site.glob("popfem/examples/**/*.toml"))) == len(list(source.glob("examples/**/*.toml")))

    env = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import popfem; print(popfem.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, env={**os.environ, **env}, text=True).startswith(str(site))
    command("new", "disc", cwd=tmp_path, env=env)
    assert json.loads(command("run", "disc.toml", "--json", "--no-plots", cwd=tmp_path, env=env).stdout)["persists"]


def test_every_layer_is_imported_from_its_own_folder(tmp_path):
    """So a new file needs no installing. A clone named popfem in the working folder must not hide the package."""
    (tmp_path / "popfem").mkdir()
    folders = PROJECT["tool"]["setuptools"]["package-dir"]
    code = "import importlib, sys; [print(importlib.import_module(name).__file__) for name in sys.argv[1:]]"
    files = subprocess.check_output([sys.executable, "-c", code, *folders], cwd=tmp_path, text=True).splitlines()
    for file, (package, folder) in zip(files, folders.items(), strict=True):
        assert Path(file).resolve().parent == ROOT / folder
        assert package == "popfem" or Path(file).parent.resolve() == ROOT / folder


def test_the_community_wheel_s_own_module_is_not_needed(tmp_path):
    code = "import sys; sys.modules['dolfinx_solver'] = None; import popfem; print(popfem.run(popfem.new('disc')))"
    assert "total 74.95" in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)


@pytest.mark.parametrize("missing", ["dolfinx", "mpi4py"])
def test_a_missing_stack_is_told_with_a_command_that_needs_no_clone(tmp_path, missing):
    command("new", "disc", cwd=tmp_path)
    code = f"import sys; sys.modules[{missing!r}] = None; from popfem.cli.main import main; main(['run', 'disc.toml'])"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    wheels = PROJECT["project"]["optional-dependencies"]["wheels"]
    assert shlex.split(done.stderr.splitlines()[-1]) == [sys.executable, "-m", "pip", "install", *wheels]


@pytest.mark.parametrize("extra", EXTRAS)
def test_messages_name_the_requirements_of_the_extras(extra):
    assert list(EXTRAS[extra]) == PROJECT["project"]["optional-dependencies"][extra]


def test_a_missing_slepc4py_is_told_plainly(tmp_path):
    popfem.new("disc", tmp_path)
    code = "import sys; sys.modules['slepc4py'] = None; from popfem.cli.main import main; main(['run', 'disc.toml'])"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "conda install -c conda-forge slepc4py" in done.stderr


def test_the_conda_environment_has_all_that_popfem_requires():
    lines = (ROOT / "environment.yml").read_text().split("dependencies:")[1].splitlines()
    pins = dict(line.split()[1].split("=")[:2] for line in lines if line.lstrip().startswith("-"))
    pins["matplotlib"] = pins["matplotlib-base"]
    for wanted in map(
        Requirement, PROJECT["project"]["dependencies"] + [*EXTRAS["maps"], *EXTRAS["xarray"], *EXTRAS["app"]]
    ):
        assert pins[wanted.name.lower()] in wanted.specifier
