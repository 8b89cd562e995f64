import sys

import pytest

from mcg._utils.files import cache_folder, read_lines, read_text

TEXT = "Café “au lait”\nfor 2 €\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_unicode_encoding_is_read(tmp_path, encoding):
    path = tmp_path / "text"
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_text(path) == "".join(read_lines(path)) == TEXT


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_only_a_mark_overrules_a_stated_encoding(tmp_path, encoding):
    (tmp_path / "text").write_bytes(TEXT.encode(encoding))
    assert read_text(tmp_path / "text", "cp1252") == TEXT


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own place")
def test_the_cache_is_where_earlier_releases_left_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
    assert cache_folder() == tmp_path / "elsewhere/mcg"
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_folder() == tmp_path / ".cache/mcg"
