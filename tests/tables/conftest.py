import importlib
import re
import shlex

import pytest

from lvjax.fitting._study.frames import arrange
from lvjax.tables import StatedRoles


class Arranged(Exception):
    pass


class Read:
    """What `lvjax fit` would have fitted, or else its message."""

    def __init__(self, err, found=None, usage=None, events=()):
        self.err, self.found, self.usage, self.events = err, found, usage, events

    @property
    def counts(self):
        """By species, its times and counts, in the order of the series."""
        assert self.found, self.err
        series, row, species = self.found.cell_index
        times = self.found.time[series, row]
        return {
            name: (times[species == i].tolist(), self.found.count[species == i].tolist())
            for i, name in enumerate(self.found.species)
        }

    @property
    def advice(self):
        """The last run of flags in the message, as a user would copy it."""
        assert not self.found
        flags = r'(?:--[a-z]+(?: (?:"[^"]*"|(?!--|for |or )[^\s,]*[^\s,.]))? ?)+'
        return re.findall(flags, self.err.splitlines()[-1])[-1]


@pytest.fixture
def read(lvjax, tmp_path, monkeypatch, capsys):
    """Runs `lvjax fit` on a text, or on a file's name, as far as the fit itself."""

    def stop(model, table, **options):
        roles = StatedRoles(*map(options.get, StatedRoles._fields))
        found, read = arrange(table, roles, None, options["events"])
        raise Arranged(found, read.usage, read.events)

    monkeypatch.setattr(importlib.import_module("lvjax.cli._fit"), "fit", stop)

    def command(content, flags=""):
        if "\n" in (name := str(content)):
            (tmp_path / (name := "t.csv")).write_bytes(content.encode())
        try:
            return Read(lvjax(f"fit {shlex.quote(name)} --model community {flags}").err)
        except Arranged as done:
            return Read(capsys.readouterr().err, *done.args)

    return command
