"""The line that a long fit shows on a terminal."""

import io
import re
import sys
import threading
import time

import dask.dataframe as dd
import pytest
from simulate import curve

import gss_py as gss
from gss_py.fitting import regression


@pytest.mark.parametrize("source", [lambda data: data, lambda data: dd.from_pandas(data, npartitions=2)])
def test_a_long_fit_shows_its_steps_on_a_terminal_and_clears_them(monkeypatch, source):
    terminal, finish = io.StringIO(), regression.model_of
    terminal.isatty = lambda: True

    def slowly(*arguments):
        deadline = time.monotonic() + 10
        while "columns" not in terminal.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return finish(*arguments)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(regression, "model_of", slowly)
    gss.ssanova("y ~ s(x1)", source(curve(100)))
    assert re.search(r"Fitting: \d+ s, step \d+ on 100 rows and \d+ columns\r +\r$", terminal.getvalue())
    assert not any("_draw" in thread.name for thread in threading.enumerate())


def test_nothing_shows_elsewhere(monkeypatch, capsys):
    monkeypatch.setattr("gss_py.progress._REFRESH_SECONDS", 0)
    gss.ssanova("y ~ s(x1)", curve(100))
    assert capsys.readouterr().err == ""
