"""A GGUF file is unpacked once, and its copy never stands for anything else."""

import numpy as np
import pytest

from mcg._utils.files import cache_folder
from mcg.priors.models import _cache, _transformers
from mcg.priors.models._folder import read_with_transformers
from mcg.priors.models._gguf import read_gguf
from mcg.priors.models._llama import Llama

TEXT = tuple(range(200, 264))


def copies():
    return list(cache_folder().glob("gguf/*"))


def assert_is_read_rightly(parts, original):
    expected = original.network.fork().logits(TEXT, len(TEXT))
    steps = [parts.network.logits(TEXT[: length + 1])[0] for length in range(len(TEXT))]
    np.testing.assert_allclose(steps, expected, atol=1e-12, rtol=0)
    assert parts.tokenizer.to_str() == original.tokenizer.to_str()


@pytest.mark.parametrize(
    ("options", "compiled"),
    [({"key_heads": 1, "own_head": True}, True), ({"architecture": "qwen2"}, False)],
)
def test_a_second_run_reads_the_copy(options, compiled, make_gguf, tmp_path, monkeypatch):
    path = make_gguf(tmp_path / "tiny.gguf", **options)
    original, loaded, load = read_with_transformers(path), [], _transformers.load_model
    read_gguf(path)
    monkeypatch.setattr(_transformers, "load_model", lambda path: loaded.append(path) or load(path))
    assert_is_read_rightly(read_gguf(path), original)
    assert loaded == ([] if compiled else copies())


def test_a_damaged_copy_is_made_again(make_gguf, tmp_path):
    path = make_gguf(tmp_path / "tiny.gguf")
    expected = read_gguf(path).network.logits(TEXT)
    weights = copies()[0] / "layers.bin"
    whole = weights.read_bytes()
    weights.write_bytes(whole[:100] + bytes(4) + whole[104:])
    assert (read_gguf(path).network.logits(TEXT) == expected).all()
    assert weights.read_bytes() == whole


def test_a_changed_file_gets_its_own_copy_and_old_ones_go(make_gguf, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_KEPT_ENTRIES", 2)
    networks = [read_gguf(make_gguf(tmp_path / "a.gguf", scale)).network for scale in (1, 2, 3)]
    assert len({network.logits(TEXT).tobytes() for network in networks}) == 3
    assert len(copies()) == 2


def test_a_copy_that_differs_or_cannot_be_written_is_not_used(crowded_gguf, monkeypatch):
    norm = Llama._norm
    monkeypatch.setattr(Llama, "_norm", lambda *given: norm(*given) + 1e-7)
    assert not isinstance(read_gguf(crowded_gguf).network, Llama)
    assert not copies()
    monkeypatch.setenv("XDG_CACHE_HOME", str(crowded_gguf))
    assert read_gguf(crowded_gguf).network.size == 300
