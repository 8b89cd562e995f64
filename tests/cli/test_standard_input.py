"""Each command that reads one file of text takes it from a pipe too."""

import io
import sys

import pytest


@pytest.fixture
def pipe(monkeypatch):
    def feed(data, is_terminal=False):
        stream = io.TextIOWrapper(io.BytesIO(data))
        monkeypatch.setattr(stream, "isatty", lambda: is_terminal)
        monkeypatch.setattr(sys, "stdin", stream)

    return feed


@pytest.mark.parametrize(("arguments", "encoding"), [((), "utf-8"), (("-",), "utf-16")])
def test_a_cover_is_revealed(cli, pipe, arguments, encoding):
    pipe(b"Tea.")
    cover = cli("stego", "hide")[1].decode()
    pipe(f"{cover}\r\n".encode(encoding))
    assert cli("stego", "reveal", *arguments)[:2] == (0, b"Tea.")


@pytest.mark.parametrize("command", [("stego", "reveal"), ("train-prior", "-o", "prior")])
def test_errors_name_standard_input(refused, pipe, command):
    pipe(b"Tea.\ncaf\xe9")
    assert "standard input, line 2: byte 0xe9" in refused(*command)
    pipe(b"", is_terminal=True)
    assert "or on standard input" in refused(*command)
