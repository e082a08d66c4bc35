"""The manual's cases, programs and commands run as they are written, and print what it says. Its site builds."""

import json
import re
import runpy
import shlex
import subprocess
import sys
import tomllib

import jsonschema
import pytest

import popfem
from popfem.cli.commands import Invocation, commands
from popfem.cli.petsc import split_petsc_options
from popfem.examples import CATALOGUE, EXAMPLES
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_command(line):
    words, petsc = split_petsc_options(shlex.split(line, comments=True))
    quietly = [] if words[0] in ("new", "schema") else ["--no-plots"]
    commands.main([*words, *quietly], standalone_mode=False, obj=Invocation(petsc, None))


def assert_printed(lines, printed):
    """Spacing is free, and … stands for anything."""
    for line in lines:
        pattern = r"\s+".join(re.escape(word).replace("…", ".*") for word in line.split())
        assert re.search(pattern, printed), f"{line}\nis not in\n{printed}"


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda page: page.name)
def test_snippets(tmp_path, monkeypatch, capfd, page):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    for block in re.finditer(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        language, code = block.groups()
        if name := re.search(r"`(\S+\.\w+)`:\s+$", text[: block.start()]):  # a file, named just before it
            (tmp_path / name[1]).write_text(code)
        elif language == "toml":  # a part of a case
            assert tomllib.loads(code) or code.startswith("#")
        elif language == "python":  # in a process of its own, where the order of imports counts
            assert subprocess.run([sys.executable, "-c", code]).returncode == 0
        elif language == "text":
            assert_printed(code.splitlines(), capfd.readouterr().out)
        for line in re.findall(r"^popfem ([^>\n]*)", code, re.MULTILINE) if language == "sh" else ():
            run_command(line)


def test_every_page_is_in_exactly_one_group():
    groups = runpy.run_path(ROOT / "docs/conf.py")["groups"]()
    listed = [file for pages in groups.values() for _, file in pages]
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md")), "See the README."


def test_the_site_builds_with_no_broken_link_and_loads_nothing_from_the_network(tmp_path):
    build = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", ROOT / "docs", tmp_path]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "make run" in re.sub("<.*?>", "", (tmp_path / "index.html").read_text())
    for page in tmp_path.glob("*.html"):
        assert not re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//', page.read_text()), page.name


def test_the_generated_pages_are_current():
    for name, text in runpy.run_path(ROOT / "scripts/reference.py")["pages"]().items():
        assert (ROOT / "docs" / name).read_text() == text, "Run `make docs`."


def test_the_schema_takes_every_example_and_refuses_slips(capfd):
    run_command("schema")
    schema = json.loads(capfd.readouterr().out)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in (EXAMPLES | CATALOGUE).values():
        validator.validate(json.loads(json.dumps(tomllib.loads(path.read_text()), default=str)))  # dates are text
    for example, key, value in (
        ("disc", "rates.growht", 1),
        ("disc", "method.degree", 13),
        ("disc", "mesh.shape", "square"),
        ("crowded", "time.step", 0.1),
        ("reserve", "rates.capacity", 5),
    ):
        case = tomllib.loads(EXAMPLES[example].read_text())
        case.setdefault(key.split(".")[0], {})[key.split(".")[1]] = value
        assert not validator.is_valid(case)
        with pytest.raises(popfem.InputError):
            popfem.load(case)
