"""The manual's examples for other tools print what it shows for lvjax, where they are installed."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = (Path(__file__).parent.parent / "docs" / "other-tools.md").read_text("utf-8")


def has_desolve():
    check = ["Rscript", "-e", "library(deSolve)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tool", "installed", "command", "files"),
    [
        ("deSolve", has_desolve, "Rscript", {"r": "run.R"}),
        (
            "AUTO-07p",
            lambda: shutil.which("auto-07p") and shutil.which("gfortran"),
            "auto-07p",
            {"fortran": "lake.f90", "python": "run.auto"},
        ),
        ("py-pde", lambda: importlib.util.find_spec("pde"), sys.executable, {"python": "run.py"}),
    ],
    ids=["deSolve", "AUTO-07p", "py-pde"],
)
def test_the_other_tool_agrees(tool, installed, command, files, tmp_path):
    if not installed():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{tool} is not installed")
    section = PAGE.partition(f"\n## {tool}:")[2].partition("\n## ")[0]
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", section, re.S | re.M))
    for language, name in files.items():
        (tmp_path / name).write_text(blocks[language])
    options = {"cwd": tmp_path, "stdin": subprocess.DEVNULL, "text": True, "timeout": 300}
    printed = subprocess.check_output([command, name], **options)
    assert printed.strip().splitlines()[-1] == blocks["pycon"].strip().splitlines()[-1]
