"""The cases, programs and commands in the manual run as they are written."""

import re
import shlex
import subprocess
import sys

import pytest

from support import ROOT, command

pytestmark = pytest.mark.serial
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.name != "install.md"]


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda page: page.name)
def test_snippets(tmp_path, page):
    text = page.read_text()
    for block in re.finditer(r"```(toml|python|sh)\n(.*?)```", text, re.DOTALL):
        language, code = block.groups()
        if language == "toml" and code.startswith("model"):  # a whole case, named just before it
            (tmp_path / re.findall(r"`(\S+\.toml)`", text[: block.start()])[-1]).write_text(code)
        elif language == "python":
            done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        for line in re.findall(r"^popfem (.*)", code, re.MULTILINE) if language == "sh" else ():
            words = shlex.split(line, comments=True)
            done = command(*words, *([] if words[0] == "new" else ["--no-plots"]), cwd=tmp_path)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
