"""Every test runs on one rank. Those marked ``parallel`` run again under mpirun, on both of two ranks at once."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from popfem.runtime.abort import abort_all_ranks
from popfem.runtime.parallel import from_root, on_root, world
from popfem.runtime.stack import load_dolfinx

# Open MPI refuses root, which CI is, and more ranks than cores, which the tests start.
os.environ |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
load_dolfinx()
settings.register_profile("seeded", derandomize=True, max_examples=150, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if world().rank > 0:
        silence = Path(os.devnull).open("w")  # noqa: SIM115
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = silence


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Take ``parallel(name=value, ...)`` off the cases of a test whose parameters have other values."""
    for item in items:
        item.own_markers = [mark for mark in item.own_markers if mark.name != "parallel" or selects(mark, item)]


def selects(mark, item):
    return all(item.callspec.params[name] == value for name, value in mark.kwargs.items())


def pytest_runtest_logreport(report):
    if report.failed and world().size > 1:  # the other rank may be waiting in a collective
        print(
            f"\nFAILED on rank {world().rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        abort_all_ranks(1)


@pytest.fixture
def folder():
    """A scratch folder that all ranks share."""
    path = Path(from_root(tempfile.mkdtemp))
    yield path
    world().barrier()
    on_root(lambda: shutil.rmtree(path))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
