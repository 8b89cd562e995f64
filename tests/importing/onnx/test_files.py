"""External data, damaged files, limits, and files of another format."""

import sys
import tracemalloc

import numpy as np
import onnx
import pytest
import torch
from gymnasium.spaces import Discrete
from onnx_models import (
    SNAP,
    STRICT,
    ints,
    linear,
    load,
    node,
    write_graph,
    write_model,
)
from tiny_models import Anything
from torch import nn

from mcg import McgError, load_agent

pytestmark = STRICT


def test_external_data_is_read_only_from_beside_the_file(tmp_path):
    (folder := tmp_path / "model").mkdir()
    model, env = onnx.load(path := linear(folder, 2, node("Softmax", "y"))), Anything(Discrete(2))
    expected = load(env, path).agent.fingerprint
    onnx.save(model, path, save_as_external_data=True, location="weights", size_threshold=0)
    assert load(env, path).agent.fingerprint == expected
    (folder / "weights").rename(tmp_path / "weights")
    with pytest.raises(McgError, match="which must lie beside it"):
        load_agent(path)
    (folder / "link").symlink_to(tmp_path / "weights")
    for location in ("../weights", str(tmp_path / "weights"), "link"):
        model.graph.initializer[0].external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        with pytest.raises(McgError, match="only files beside it are read"):
            load_agent(path)


def test_bad_files_are_named(tmp_path, refused, monkeypatch):
    def send(game="CartPole-v1"):
        return refused(
            "send", game, "Hi", "--agent", "policy.onnx", "--agent-temperature", "1", "-o", "a"
        )

    path = linear(tmp_path, 2)
    assert "takes 'x' of shape (1, 3), and the observations are Box(4,)" in send()
    assert "need an output of 1 numbers, and 'y' has 2" in send("Pendulum-v1")
    write_model(path, [node("Expand", "x", ints(10**6, 10**6, 1))], (1, 4))
    assert "the limit is" in send()
    for content, cause in [
        (path.read_bytes()[:40], "damaged"),
        (b"version https://git-lfs", "lfs pull"),
    ]:
        path.write_bytes(content)
        assert cause in send()
    monkeypatch.setitem(sys.modules, "onnx.inliner", None)
    assert "[onnx]" in send()


@pytest.mark.parametrize("has_shared_store", [False, True])
def test_weights_are_read_behind_a_hub_caches_links(has_shared_store, tmp_path):
    snapshot, blobs = tmp_path / "repo" / "snapshots" / "main", tmp_path / "repo" / "blobs"
    snapshot.mkdir(parents=True)
    blobs.mkdir()
    path, env = linear(snapshot, 2, node("Softmax", "y")), Anything(Discrete(2))
    expected = load(env, path).agent.fingerprint
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="data", size_threshold=0)
    for index, file in enumerate([path, snapshot / "data"]):
        blob = file.rename(blobs / f"hash{index}")
        file.symlink_to(f"../../blobs/{blob.name}")
        if has_shared_store:
            (tmp_path / f"store{index}").mkdir()
            blob.symlink_to(blob.rename(tmp_path / f"store{index}" / "hash"))
    assert load(env, path).agent.fingerprint == expected

    (snapshot / "data").unlink()
    (tmp_path / "other").write_bytes(bytes(24))
    (snapshot / "data").symlink_to(tmp_path / "other")
    with pytest.raises(McgError, match="only files beside it are read"):
        load_agent(path)


def test_external_data_that_was_cut_short_is_named(tmp_path):
    path = linear(tmp_path, 2)
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="data", size_threshold=0)
    (tmp_path / "data").write_bytes(bytes(8))
    with pytest.raises(McgError, match="beyond the end of 'data'"):
        load_agent(path)


HUGE = 2**25
COLUMN = node("ConstantOfShape", ints(2**13, 1))


@pytest.mark.parametrize(
    "nodes",
    [
        [node("Tile", "x", ints(HUGE, 1))],
        [node("Pad", "x", ints(HUGE, 0, 0, 0))],
        [node("Pad", "x", ints(HUGE, 0, 0, 0), mode="edge")],
        [node("Expand", "x", ints(HUGE, 1))],
        [node("OneHot", "x", ints(2 * HUGE), np.float32([0, 1]))],
        [node("Range", np.int64(0), np.int64(2 * HUGE), np.int64(1))],
        [node("ConstantOfShape", ints(2, HUGE)), node("Cast", "y", to=11)],
        [COLUMN, node("Transpose", "y"), node("Div", "y0", "y")],
        [COLUMN, node("Transpose", "y"), node("Gather", "y", "y0")],
        [node("Unsqueeze", "x", ints(0)), node("MaxPool", "y", kernel_shape=[1], pads=[HUGE] * 2)],
    ],
    ids=lambda nodes: nodes[-1][0],
)
def test_a_size_is_refused_before_its_memory_is_taken(nodes, tmp_path):
    path = write_model(tmp_path / "a.onnx", nodes, (1, 3))
    agent = load_agent(path, temperature=1)
    tracemalloc.start()
    try:
        with pytest.raises(McgError, match="the limit is"):
            agent.for_env(Anything(Discrete(2)))
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([node("Expand", "x", ints(1000, 1)), *[node("Relu", "y")] * 20], "would compute"),
        ([node("Expand", "x", ints(200, 1)), node("CumSum", "y", ints(0))], "too many operations"),
    ],
)
def test_many_small_steps_add_up_to_the_limit(nodes, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("mcg.importing.onnx._tracing._BASE_VALUES", 30_000)
    monkeypatch.setattr("mcg.importing.onnx._tracing._BASE_OPERATIONS", 0)
    with pytest.raises(McgError, match=f"{cause}.*the limit is"):
        load(Anything(Discrete(2)), write_model(tmp_path / "a.onnx", nodes, (1, 3)), temperature=1)


def test_a_long_chain_plays_or_meets_a_stated_limit(tmp_path):
    env = Anything(Discrete(2))
    agent = load(env, linear(tmp_path, 2, *[node("Neg", "y")] * 1500), temperature=1).agent
    assert agent.network([1, 2, 3]).tolist() == [1, 2]
    doubling = [node("Slice", "y", ints(0), ints(0)), *[node("Concat", "y", "y", axis=0)] * 60]
    for chain in ([node("Round", "y")] * 1500, doubling):
        with pytest.raises(McgError, match="the limit is 200 in a row"):
            load(env, linear(tmp_path, 2, *chain), temperature=1)


def nested_functions(folder, levels, calls, core="y = Neg(x)"):
    """Each level calls the one below it, once or twice."""
    header = '<domain: "own", opset_import: ["": 20, "own": 1]>'
    functions = [f"{header} f0 (x) => (y) {{ {core} }}"]
    for level in range(levels):
        body = f"t = own.f{level}(x) y = {f'own.f{level}' if calls == 2 else 'Identity'}(t)"
        functions.append(f"{header} f{level + 1} (x) => (y) {{ {body} }}")
    text = f"(float[1, 3] obs) => (float[1, 3] logits) {{ logits = own.f{levels}(obs) }}"
    return write_graph(folder / "a.onnx", text, " ".join(functions))


def test_functions_are_expanded_within_limits(tmp_path):
    agent = load(Anything(Discrete(3)), nested_functions(tmp_path, 3, 1)).agent
    assert agent.network([1, 2, 3]).tolist() == [-1, -2, -3]
    heavy = f"y = Constant<value_floats = {[0.5] * 10_000}>()"
    for arguments, cause in [
        ((40, 2), "limit of 100,000 nodes"),
        ((14, 2, heavy), "limit of 268,435,456 bytes"),
        ((70, 1), "deeper than the limit of 64"),
        ((0, 1, "y = own.f0(x)"), "deeper than the limit of 64"),
    ]:
        with pytest.raises(McgError, match=cause):
            load_agent(nested_functions(tmp_path, *arguments))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:no signature found")
@pytest.mark.parametrize("name", ["policy.pt", "policy.onnx"])
def test_torchscript_is_named_with_lines_that_export_it(name, tmp_path, refused):
    policy = nn.Sequential(nn.Linear(3, 2), nn.Softmax(-1))
    torch.jit.script(policy).save(tmp_path / name)
    error = refused("import", "CartPole-v1", name, "-o", "agent")
    assert "is a TorchScript file" in error
    exec(error[error.index("import torch") :], {"SHAPE": (3,)})
    agent = load(Anything(Discrete(2)), "policy-exported.onnx").agent
    expected = policy(torch.ones(3)).detach()
    np.testing.assert_allclose(agent.probabilities(np.ones(3)), expected, SNAP)
