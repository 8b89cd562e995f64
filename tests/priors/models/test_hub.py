import hashlib
import json
import shutil
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import huggingface_hub
import pytest
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg._legacy import priors as legacy
from mcg._utils.files import data_folder
from mcg.priors import LanguageModel
from mcg.priors.models import _hub, load_vocabulary
from mcg.priors.models._hub import locate

ENGLISH = data_folder("priors") / "english"
COMMIT, OLD, NAME = "a" * 40, "c" * 40, "someone/model"
REVISIONS = [f"/revision/{name}" for name in (COMMIT, OLD, "v2")]
LOADED = ["config.json", "tokenizer.json", "model.safetensors"]
UNUSED = ["consolidated.safetensors", "onnx/config.json", "onnx/model.safetensors", "vocab.json"]


class Hub(BaseHTTPRequestHandler):
    """The calls that list a repository and download from it."""

    def do_GET(self):
        hub, path = self.server, urlsplit(self.path).path
        name = path.partition("/resolve/")[2].partition("/")[2]
        hub.asked.append(path)
        if hub.silent_at and hub.silent_at in path:
            hub.over.wait()
        is_old = OLD in path
        files = hub.old_files if is_old else hub.files
        if files is None:
            self.send_response(404)
            self.send_header("X-Error-Code", "RevisionNotFound")
            self.end_headers()
            return
        body = files.get(name)
        if path in [f"/api/models/{NAME}{end}" for end in ("", *REVISIONS)]:
            body = json.dumps({"id": NAME, "sha": COMMIT}).encode()
        if "/tree/" in path:
            body = json.dumps([self.entry(*file) for file in files.items()]).encode()
        if name in hub.forbidden:
            body = None
        self.send_response(hub.status if body is None else 200)
        if body is None and hub.error_code:
            self.send_header("X-Error-Code", hub.error_code)
        self.send_header("X-Repo-Commit", OLD if is_old else COMMIT)
        self.send_header("ETag", hashlib.sha256(body or b"").hexdigest())
        self.send_header("Content-Length", len(body or b""))
        self.end_headers()
        if body and self.command == "GET":
            hub.downloads += [name] if name else []
            self.wfile.write(body)

    do_HEAD = do_GET

    def entry(self, name, data):
        large = {"size": len(data), "oid": hashlib.sha256(data).hexdigest(), "pointerSize": 1}
        return {"type": "file", "path": name, "size": len(data), "oid": "0", "lfs": large}

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.files = {name: (ENGLISH / name).read_bytes() for name in LOADED}
    server.files |= {name: name.encode() for name in UNUSED}
    server.asked, server.downloads, server.forbidden = [], [], []
    server.status, server.error_code = 403, None
    server.old_files, server.silent_at, server.over = None, None, threading.Event()
    server.snapshot = tmp_path / "models--someone--model" / "snapshots" / COMMIT
    address, resolve = f"http://127.0.0.1:{server.server_port}", socket.getaddrinfo
    for setting, value in {
        "ENDPOINT": address,
        "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_TELEMETRY": True,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
    }.items():
        monkeypatch.setattr(huggingface_hub.constants, setting, value)

    def only_loopback(host, *rest, **options):
        assert host == "127.0.0.1"
        return resolve(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield server
    server.over.set()
    server.shutdown()
    server.server_close()


def test_only_what_is_loaded_is_downloaded_and_only_once(hub):
    prior = LanguageModel(NAME).describe()
    assert prior == LanguageModel().describe() | {"name": NAME}
    assert hub.downloads == LOADED
    hub.asked.clear()
    LanguageModel(NAME)
    assert not hub.asked


def test_a_cache_that_holds_only_the_weights_is_completed(hub):
    huggingface_hub.hf_hub_download(NAME, "model.safetensors")
    LanguageModel(NAME)
    assert sorted(hub.downloads) == sorted(LOADED)


def cache_as_another_library_would():
    for name in LOADED:
        huggingface_hub.hf_hub_download(NAME, name)


def go_offline(monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)


def test_a_whole_cache_needs_no_hub_though_it_lacks_listed_files(hub, monkeypatch):
    cache_as_another_library_would()
    with monkeypatch.context() as patch:
        go_offline(patch)
        assert locate(NAME) == hub.snapshot
    assert locate(NAME) == hub.snapshot  # This asks for the listing, and keeps it.
    hub.asked.clear()
    assert locate(NAME) == hub.snapshot
    assert (hub.asked, hub.downloads) == ([], LOADED)


def test_a_cached_base_never_stands_in_for_its_adapter(hub, monkeypatch):
    hub.files["adapter_config.json"] = b'{"peft_type": "LORA"}'
    cache_as_another_library_would()
    with pytest.raises(McgError, match="adapter"):
        LanguageModel(NAME)
    go_offline(monkeypatch)
    with pytest.raises(McgError, match="adapter"):
        LanguageModel(NAME)


def test_reading_what_ignored_an_adapter_leaves_it_refused(hub, monkeypatch):
    hub.files["adapter_config.json"] = b'{"peft_type": "LORA"}'
    hub.files["adapter_model.safetensors"] = b"changes"
    del hub.files[UNUSED[0]]
    assert mcg.receive(GOLDEN / "priors" / "adapter" / "run.npz", prior=NAME).message == "Hi"
    assert hub.downloads == LOADED
    go_offline(monkeypatch)
    with pytest.raises(McgError, match="adapter"):
        LanguageModel(NAME)


@pytest.mark.parametrize("old", ["usable", "pickled", "gone"])
def test_a_cached_commit_is_completed_or_else_gives_way(hub, old):
    stale = hub.snapshot.with_name(OLD)
    stale.mkdir(parents=True)
    shutil.copy(ENGLISH / "config.json", stale)
    (stale.parents[1] / "refs").mkdir()
    (stale.parents[1] / "refs" / "main").write_text(OLD)
    pickled = {"config.json": hub.files["config.json"], "pytorch_model.bin": b"x"}
    hub.old_files = {"usable": hub.files, "pickled": pickled, "gone": None}[old]
    folder = locate(NAME)
    assert folder == (stale if old == "usable" else hub.snapshot)
    assert (folder / "model.safetensors").is_file()
    hub.asked.clear()
    assert (locate(NAME), hub.asked) == (folder, [])


@pytest.mark.parametrize("silent_at", ["/api/", "/tree/"])
def test_a_silent_hub_is_given_up(hub, silent_at, monkeypatch):
    cache_as_another_library_would()
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_ETAG_TIMEOUT", 0.2)
    hub.silent_at = silent_at
    assert locate(NAME) == hub.snapshot
    (hub.snapshot / "model.safetensors").unlink()
    with pytest.raises(McgError, match="timed out; check the connection"):
        locate(NAME)


def test_an_unconverted_tokenizer_is_found_offline(hub, monkeypatch):
    del hub.files["tokenizer.json"]
    hub.files["merges.txt"] = b"merges"
    assert locate(NAME, weights=False) == hub.snapshot
    assert sorted(hub.downloads) == ["config.json", "merges.txt", "vocab.json"]
    go_offline(monkeypatch)
    assert locate(NAME, weights=False) == hub.snapshot


def test_shards_and_an_unconverted_tokenizer_survive_a_broken_download(hub):
    shards = {"a": "one.safetensors", "b": "two.safetensors"}
    wanted = ["config.json", "merges.txt", "tokenizer_config.json", "vocab.json", *shards.values()]
    hub.files = dict.fromkeys([*wanted, *UNUSED, "sub/tokenizer.model"], b"{}")
    hub.files = {name: data + b" " * size for size, (name, data) in enumerate(hub.files.items())}
    hub.files["config.json"] = b'{"model_type": "gpt2"}'
    hub.files["model.safetensors.index.json"] = json.dumps({"weight_map": shards}).encode()
    hub.forbidden = ["two.safetensors"]
    with pytest.raises(McgError, match="the hub did not provide it"):
        locate(NAME)
    hub.forbidden = []
    locate(NAME)
    assert sorted(hub.downloads) == sorted([*wanted, "model.safetensors.index.json"])


def test_unused_weight_files_on_either_side_do_not_stop_a_message(hub, tmp_path):
    """A fingerprint hashes all of a folder's weight files, and old caches hold all the hub's."""
    full = shutil.copytree(ENGLISH, tmp_path / "full")
    (full / UNUSED[0]).write_bytes(hub.files[UNUSED[0]])
    assert LanguageModel(full).describe()["fingerprint"] == "c341d29b84a0eb9b"
    for sender, receiver in [(full, NAME), (NAME, full)]:
        trajectory = mcg.load("CodeCart", prior=sender).send("Hello", seed=0)
        assert mcg.receive(trajectory, prior=receiver).message == "Hello"
    assert hub.downloads == LOADED


@pytest.fixture
def pinned(hub, monkeypatch):
    """The mock's model, pinned under the short name "tiny"."""
    hashes = {name: hashlib.sha256(hub.files[name]).hexdigest() for name in LOADED}
    weights = LanguageModel().predictor.checkpoint.weights_fingerprint
    model = _hub.PinnedModel("tiny", NAME, COMMIT, 5, hashes, weights)
    for module in (_hub, legacy):
        monkeypatch.setattr(module, "PINNED_MODELS", (model,))
    return model


@pytest.mark.parametrize("name", ["tiny", NAME, f"{NAME}@{COMMIT}"])
def test_a_receiver_downloads_a_pinned_model_and_says_so(hub, pinned, name, capsys):
    trajectory = mcg.load("CodeCart", prior=name).send("Hello", seed=0)
    shutil.rmtree(hub.snapshot.parents[1])
    capsys.readouterr()
    assert mcg.receive(trajectory).message == "Hello"
    assert f"Downloading the language model {NAME} (5 MB)" in capsys.readouterr().err


def test_a_tokenizer_is_downloaded_without_the_weights_and_only_once(hub):
    pieces = LanguageModel().predictor.vocabulary.pieces
    assert load_vocabulary(NAME).pieces == pieces
    assert sorted(hub.downloads) == ["config.json", "tokenizer.json"]
    hub.asked.clear()
    load_vocabulary(NAME)
    assert not hub.asked
    assert LanguageModel(NAME).predictor.vocabulary.pieces == pieces


def test_a_pinned_tokenizer_is_downloaded_alone_and_checked(hub, pinned):
    load_vocabulary("tiny:int8")
    assert hub.downloads == ["tokenizer.json"]
    (hub.snapshot / "tokenizer.json").write_text("{}")
    with pytest.raises(McgError, match="does not have the hash"):
        load_vocabulary("tiny")


def test_both_names_of_a_pinned_model_share_one_download(hub, pinned):
    assert locate("tiny") == locate(NAME) == locate("tiny@v2") == hub.snapshot
    assert hub.downloads == LOADED


def test_a_copy_under_the_old_name_and_another_commit_is_used(hub, pinned, tmp_path):
    old = shutil.copytree(ENGLISH, tmp_path / "models--tiny" / "snapshots" / ("b" * 40))
    (old.parents[1] / "refs").mkdir()
    (old.parents[1] / "refs" / "main").write_text(old.name)
    assert locate(NAME) == old
    assert not hub.asked


@pytest.mark.parametrize("file", LOADED)
def test_a_pinned_model_with_another_hash_is_refused(hub, pinned, file):
    hub.files[file] += b" "
    with pytest.raises(McgError, match=f"{file} does not have the hash that tiny is pinned to"):
        LanguageModel("tiny")


@pytest.mark.parametrize("name", ["tiny@v2", "tiny@", "someone/other", "Tiny"])
def test_no_other_name_in_a_trajectory_is_downloaded(hub, pinned, name):
    trajectory = mcg.load("CodeCart").send("Hello", seed=0)
    trajectory.header["prior"]["name"] = name
    with pytest.raises(McgError, match="only if you name it"):
        mcg.receive(trajectory)
    assert not hub.asked


def test_a_revision_is_downloaded_and_then_read_from_the_cache(hub):
    assert locate(f"{NAME}@v2") == hub.snapshot
    assert f"/api/models/{NAME}/revision/v2" in hub.asked
    hub.asked.clear()
    assert locate(f"{NAME}@v2") == locate(f"{NAME}@{COMMIT}") == hub.snapshot
    assert not hub.asked


@pytest.mark.parametrize(
    ("name", "status", "code", "cause"),
    [
        (f"{NAME}@v3", 404, "RevisionNotFound", "has no revision 'v3'"),
        ("someone/other", 401, "RepoNotFound", "no such model, or the model is private"),
        ("someone/other", 403, "GatedRepo", "gated; accept its terms"),
        ("someone/other", 500, None, "HTTP status 500"),
        ("some one", 404, None, "not a valid hub id"),
        (f"{NAME}@", 404, None, "no revision after its @"),
    ],
)
def test_a_failed_download_names_its_cause(hub, name, status, code, cause):
    hub.status, hub.error_code = status, code
    with pytest.raises(McgError, match=cause) as raised:
        locate(name)
    assert "connection" not in str(raised.value)


def test_offline_mode_is_named():
    with pytest.raises(McgError, match=r"HF_HUB_OFFLINE is set; .* the revision 'v2'"):
        locate(f"{NAME}@v2")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"config.json": {"model_type": "t5", "is_encoder_decoder": True}}, "encoder-decoder"),
        ({"config.json": {"model_type": "distilbert"}}, "cannot continue a text"),
        ({"config.json": {"model_type": "new", "auto_map": {"a": "b"}}}, "code that is never run"),
        ({"config.json": {"model_type": "new"}}, "does not know its architecture, new"),
        (
            {
                "config.json": {
                    "model_type": "llama",
                    "quantization_config": {"quant_method": "awq"},
                }
            },
            "quantised with awq",
        ),
        ({"adapter_config.json": {}}, "adapter"),
        ({"config.json": None, "tiny.Q4.gguf": {}}, "GGUF files, .* tiny.Q4.gguf"),
        ({"model.safetensors": None, UNUSED[0]: None, "pytorch_model.bin": {}}, "pickled"),
    ],
)
def test_a_model_that_cannot_run_is_refused_before_its_weights_come(hub, files, cause):
    for name, content in files.items():
        hub.files[name] = json.dumps(content).encode()
        if content is None:
            del hub.files[name]
    with pytest.raises(McgError, match=cause):
        LanguageModel(NAME)
    assert set(hub.downloads) <= {"config.json"}
