"""Packed weights and files' hashes are kept in the cache, which never changes a logit."""

import hashlib
import mmap
import os
import pickle
import shutil

import pytest

from mcg._utils.files import cache_folder, data_folder
from mcg.priors.models import _cache, _folder
from mcg.priors.models._cache import digest_of
from mcg.priors.models._folder import read_folder

ENGLISH = data_folder("priors") / "english"
TEXT = (0, 5, 9, 311)


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(_folder, "LARGE_FILE_BYTES", 0)
    monkeypatch.setattr(_cache, "LARGE_FILE_BYTES", 0)
    monkeypatch.setattr(_cache, "_SETTLING_SECONDS", -1)
    monkeypatch.setattr(_cache, "_computed", {})


def logits(folder=ENGLISH, int8=False):
    return read_folder(folder, int8).network.logits(TEXT).tobytes()


@pytest.mark.parametrize("int8", [False, True])
def test_a_second_load_maps_the_packed_weights(int8, request, monkeypatch):
    expected = logits(int8=int8)
    assert not list(cache_folder().iterdir())
    request.getfixturevalue("everything_is_large")
    assert logits(int8=int8) == expected
    monkeypatch.delattr(_folder, "read_layers")
    network = read_folder(ENGLISH, int8).network
    assert isinstance(network.layers.blocks[0].qkv.panels.base, mmap.mmap)
    assert pickle.loads(pickle.dumps(network)).logits(TEXT).tobytes() == expected


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("name", ["layers.bin", "layers.json", "checksums"])
@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
def test_a_damaged_entry_is_made_again(name, damage):
    expected = logits()
    (path,) = cache_folder().glob(f"packed/*/{name}")
    whole = path.read_bytes()
    path.unlink()
    if damage != "delete":
        flipped = whole[:3] + bytes([whole[3] ^ 1]) + whole[4:]
        path.write_bytes(flipped if damage == "flip" else whole[:-9])
    assert logits() == expected
    assert path.read_bytes() == whole


@pytest.mark.usefixtures("everything_is_large")
def test_other_weights_settings_and_precisions_get_their_own_entries(own_head, edited_model):
    shallow = edited_model("config.json", lambda config: config.update(n_layer=1))
    assert len({logits(), logits(int8=True), logits(own_head), logits(shallow)}) == 4
    assert len(list(cache_folder().glob("packed/*"))) == 4


@pytest.mark.usefixtures("everything_is_large")
def test_without_a_cache_or_without_room_the_model_still_loads(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    expected = logits()
    assert not list(cache_folder().glob("packed/*"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(ENGLISH / "config.json"))
    assert logits() == expected


@pytest.mark.usefixtures("everything_is_large")
def test_a_hash_is_remembered_until_its_file_or_its_record_changes(tmp_path, monkeypatch):
    path, reads, hashed = tmp_path / "weights", [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda *given: reads.append(1) or hashed(*given))

    def reads_of_a_new_process():
        _cache._computed.clear()
        reads.clear()
        assert digest_of(path) == hashlib.sha256(path.read_bytes()).digest()
        return len(reads)

    path.write_bytes(b"one")
    assert [reads_of_a_new_process(), reads_of_a_new_process()] == [1, 0]
    path.write_bytes(b"two")
    os.utime(path, (0, 0))
    assert [reads_of_a_new_process(), reads_of_a_new_process()] == [1, 0]
    (record,) = cache_folder().glob("digests/*")
    record.write_bytes(bytes(4) + record.read_bytes()[4:])
    assert [reads_of_a_new_process(), reads_of_a_new_process()] == [1, 0]


@pytest.mark.usefixtures("everything_is_large")
def test_weights_are_not_packed_under_a_hash_that_they_have_lost(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(hashlib, "file_digest", lambda *_: hashlib.sha256(b"before the disk failed"))
        digest_of(ENGLISH / "model.safetensors")
    _cache._computed.clear()
    with pytest.raises(ValueError, match="its weights have changed"):
        logits()
