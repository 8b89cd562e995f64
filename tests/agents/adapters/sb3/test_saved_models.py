"""Zip files and run folders, read without running their pickles."""

import base64
import collections
import contextlib
import io
import json
import pickle
import shutil
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tiny_models import KINDS, of_kind, temperature_for, tiny

import mcg
from mcg import McgError, load_agent
from mcg.agents.adapters.sb3._pickles import array_of, unpickle_as_data


class Trap:
    """Leaves a file behind if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def rewrite(path, member, change, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)


def change_pickles(path, change):
    def changed(text):
        data = json.loads(text)
        for entry in data.values():
            if isinstance(entry, dict) and ":serialized:" in entry:
                content = change(base64.b64decode(entry[":serialized:"]))
                entry[":serialized:"] = base64.b64encode(content).decode()
        return json.dumps(data)

    rewrite(path, "data", changed)


@pytest.fixture
def no_unpickling(monkeypatch):
    monkeypatch.setattr("cloudpickle.loads", lambda *_: pytest.fail("a pickle was run"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_zip_is_the_live_model(kind, tmp_path, no_unpickling, monkeypatch):
    model, env = of_kind(kind)
    model.save(tmp_path / "model.zip")
    for name in ["gym", *(name for name in sys.modules if name.startswith("sb3_contrib"))]:
        monkeypatch.setitem(sys.modules, name, None)
    temperature, (observation, _) = temperature_for(model), env.reset(seed=0)
    live, saved = (
        load_agent(it, temperature=temperature) for it in (model, tmp_path / "model.zip")
    )
    saved.check_fits(env)
    assert saved.fingerprint == live.fingerprint
    assert saved.network(observation).tolist() == live.network(observation).tolist()


@pytest.mark.parametrize("kind", ["ppo clipped", "a2c several", "dqn"])
def test_no_pickle_in_a_plain_zip_runs(kind, tmp_path):
    model, path = of_kind(kind)[0], tmp_path / "model.zip"
    model.save(path)
    change_pickles(path, lambda _: pickle.dumps(Trap(tmp_path / "sprung")))
    assert (
        load_agent(path, temperature=1).fingerprint == load_agent(model, temperature=1).fingerprint
    )

    torch.save(Trap(tmp_path / "sprung"), weights := io.BytesIO())
    rewrite(path, "policy.pth", lambda _: weights.getvalue())
    with pytest.raises(McgError, match="not plain tensors"):
        load_agent(path, temperature=1)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_arrays_come_out_of_a_pickle_as_they_went_in(protocol):
    block = np.arange(24, dtype=">f4").reshape(2, 3, 4)
    arrays = [block, block.T, block.astype(int).transpose(1, 0, 2), np.int8(-3), block > 4]
    read = unpickle_as_data(pickle.dumps({"all": [*arrays, block], "set": {1.5}}, protocol))["all"]
    for pickled, array in zip(read, [*arrays, block], strict=True):
        assert array_of(pickled).tolist() == array.tolist()
    with pytest.raises(ValueError, match="other than numbers"):
        array_of(unpickle_as_data(pickle.dumps(np.array([None]), protocol)))


@pytest.mark.parametrize("data", [b"Nr\xff\xff\xff\x7f.", b"\x96" + bytes([255] * 5 + [0] * 3)])
def test_a_pickle_cannot_ask_for_more_memory_than_it_holds(data):
    with pytest.raises(ValueError, match=r"LONG_BINPUT|bytes"):
        unpickle_as_data(data)


def test_only_a_file_that_the_user_names_is_unpickled(tmp_path, refused):
    class Own(torch.nn.Softsign):
        pass

    model = tiny(A2C, gym.make("CartPole-v1"), activation_fn=Own)
    model.save(tmp_path / "own.zip")
    tiny(A2C, gym.make("CartPole-v1")).save(tmp_path / "plain.zip")
    for name in ("own", "plain"):
        (tmp_path / f"{name}.toml").write_text(f'environment = "CartPole-v1"\nagent = "{name}.zip"')
    assert load_agent(tmp_path / "own.zip").fingerprint == load_agent(model).fingerprint
    assert mcg.load(tmp_path / "plain.toml", prior="bytes").agent.name == "plain.zip"

    change_pickles(tmp_path / "own.zip", lambda _: pickle.dumps(Trap(tmp_path / "sprung")))
    for command in (
        ["send", "own.toml", "Hi", "-o", "run.npz"],
        ["eval", "own.toml", "--prior", "bytes"],
        ["import", "CartPole-v1", "own.zip", "-o", "agent"],
    ):
        assert "activation_fn" in (line := refused(*command))
        assert "only unpickling" in line
    with pytest.raises(McgError, match="only unpickling"):
        gym.make("mcg/CodeCart-v0", game="own.toml")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("member", "damage", "cause"),
    [
        ("data", lambda text: text[:90], "damaged"),
        ("data", lambda text: b"[]", "damaged"),
        ("data", lambda text: text.replace(b'"policy_kwargs"', b'"other"'), "policy_kwargs"),
        ("policy.pth", lambda _: None, "no 'policy.pth'"),
        ("policy.pth", lambda content: content[:200], "not plain tensors"),
    ],
)
def test_a_damaged_zip_is_named(member, damage, cause, tmp_path, no_unpickling):
    of_kind("ppo")[0].save(tmp_path / "model.zip")
    rewrite(tmp_path / "model.zip", member, damage)
    with pytest.raises(McgError, match=f"model.zip is .*{cause}"):
        load_agent(tmp_path / "model.zip")


@pytest.fixture(scope="module")
def normalised():
    env = VecFrameStack(VecNormalize(make_vec_env("CartPole-v1", seed=0)), 2)
    return tiny(PPO, env).learn(8)


@pytest.mark.parametrize(
    ("model", "statistics"),
    [
        ("CartPole-v1.zip", "CartPole-v1/vecnormalize.pkl"),
        ("model.zip", "vec_normalize.pkl"),
        ("rl_model_8_steps.zip", "rl_model_vecnormalize_8_steps.pkl"),
    ],
)
def test_statistics_are_found_where_they_usually_are(normalised, model, statistics, tmp_path):
    normalised.save(tmp_path / model)
    with pytest.raises(McgError, match=r"statistics are missing.*vecnormalize\.pkl"):
        load_agent(tmp_path / model)
    (path := tmp_path / statistics).parent.mkdir(exist_ok=True)
    normalised.get_vec_normalize_env().save(path)
    game = mcg.load("CartPole-v1", agent=tmp_path / model, prior="bytes")
    assert game.agent.fingerprint == load_agent(normalised).fingerprint

    for damaged in (path.read_bytes()[:-40], pickle.dumps(Trap(tmp_path / "sprung"))):
        path.write_bytes(damaged)
        with pytest.raises(McgError, match="not a saved VecNormalize"):
            load_agent(tmp_path / model)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.filterwarnings("ignore:.*was inferred")
def test_what_was_sent_without_the_statistics_is_still_read(normalised, tmp_path):
    normalised.save(path := tmp_path / "model.zip")
    with pytest.raises(McgError, match="loaded without it"):
        load_agent(PPO.load(path))
    raw = PPO.load(path, custom_objects={"_last_original_obs": None})  # As a release read the zip.
    trajectory = mcg.load("CartPole-v1", agent=raw, prior="bytes").send(b"Hi", seed=0)
    assert mcg.receive(trajectory, agent=path).message == b"Hi"
    whole = mcg.load("CartPole-v1", agent=normalised, prior="bytes").send(b"Hi", seed=0)
    with pytest.raises(McgError, match="statistics are missing"):
        mcg.receive(whole, agent=path)
    normalised.get_vec_normalize_env().save(tmp_path / "vec_normalize.pkl")
    assert [mcg.receive(it, agent=path).message for it in (trajectory, whole)] == [b"Hi"] * 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_normalised", [False, True])
def test_an_off_policy_zip_shows_its_normalisation(is_normalised, seed, tmp_path):
    env = make_vec_env("CartPole-v1")
    model = tiny(DQN, VecNormalize(env) if is_normalised else env)
    model.set_random_seed(seed)
    model.learn(40).save(tmp_path / "model.zip")
    refusal = pytest.raises((McgError, UserWarning), match="normalisation statistics")
    with refusal if is_normalised else contextlib.nullcontext():
        mcg.load("CartPole-v1", agent=tmp_path / "model.zip", prior="bytes", temperature=1)


def test_a_run_folders_settings_are_read_as_text(tmp_path):
    tiny(A2C, gym.make("CartPole-v1")).save(tmp_path / "CartPole-v1.zip")
    (config := tmp_path / "CartPole-v1" / "config.yml").parent.mkdir()

    def load(**settings):
        config.write_text(yaml.dump(collections.OrderedDict(settings)), "utf-16", newline="\r\n")
        return mcg.load("CartPole-v1", agent=tmp_path, prior="bytes").agent

    assert load(normalize=False, policy=Trap(tmp_path / "sprung")).name == "CartPole-v1.zip"
    assert "!!python/object/apply:" in config.read_text("utf-16")
    assert not (tmp_path / "sprung").exists()
    load(normalize="dict(norm_obs=False, norm_reward=True)")
    for setting in (True, "{'norm_obs': True, 'norm_reward': False}", {"norm_reward": False}):
        with pytest.raises(McgError, match="statistics are missing"):
            load(normalize=setting)
    with pytest.raises(McgError, match=r"inside wrappers\.FrameSkip"):
        load(env_wrapper=[{"wrappers.FrameSkip": {"skip": 2}}])
    config.write_text("a: [")
    with pytest.raises(McgError, match=r"config\.yml, line 1"):
        load_agent(tmp_path)


def test_a_model_is_found_however_it_is_named_or_repacked(tmp_path):
    model = of_kind("ppo")[0]
    model.save(tmp_path / "ppo.v2.zip")
    shutil.unpack_archive(tmp_path / "ppo.v2.zip", tmp_path / "outer" / "model")
    (tmp_path / "outer" / "__MACOSX").mkdir()
    (tmp_path / "outer" / "__MACOSX" / "._policy.pth").write_text("Notes.")
    shutil.make_archive(tmp_path / "again", "zip", tmp_path / "outer")
    shutil.copy(tmp_path / "ppo.v2.zip", tmp_path / "ppo.model")
    names = ["ppo.v2", "ppo.model", "outer", "outer/model", "again.zip", "again"]
    with (tmp_path / "ppo.v2.zip").open("rb") as file:
        sources = [*(tmp_path / name for name in names), io.BytesIO(file.read()), file]
        assert {load_agent(it).fingerprint for it in sources} == {load_agent(model).fingerprint}


def test_a_run_without_its_zip_is_not_blamed_on_the_temperature(tmp_path):
    with pytest.raises(McgError, match=r"agent\.json"):
        load_agent(tmp_path, temperature=1)


def with_layers(text, widths):
    return json.dumps(json.loads(text) | {"policy_kwargs": {"net_arch": widths}})


def as_views(content):
    weights = torch.load(io.BytesIO(content)) | {"vast": torch.zeros(1).expand(10**9)}
    torch.save(weights, saved := io.BytesIO())
    return saved.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "method", "cause"),
    [
        ("data", lambda text: with_layers(text, [64, 10**8]), 0, "far larger layers"),
        ("data", lambda text: with_layers(text, [1] * 10**5), 0, "far larger layers"),
        ("data", lambda text: text + b" " * 2**25, zipfile.ZIP_DEFLATED, "would unpack to"),
        ("data", lambda text: text, zipfile.ZIP_BZIP2, "could expand without limit"),
        ("policy.pth", as_views, 0, "would expand to"),
    ],
)
def test_a_small_zip_cannot_ask_for_much_memory(member, change, method, cause, tmp_path):
    of_kind("ppo")[0].save(tmp_path / "model.zip")
    rewrite(tmp_path / "model.zip", member, change, method)
    with pytest.raises(McgError, match=cause):
        load_agent(tmp_path / "model.zip")


@pytest.mark.filterwarnings("error")
def test_statistics_in_a_shared_folder_go_to_the_model_that_they_fit(tmp_path):
    def load(name):
        return mcg.load("CartPole-v1", agent=tmp_path / name, prior="bytes", temperature=1).agent

    normaliser = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    own, plain = (tiny(DQN, env).learn(45) for env in (normaliser, make_vec_env("CartPole-v1")))
    own.save(tmp_path / "own.zip")
    plain.save(tmp_path / "plain.zip")
    normaliser.save(tmp_path / "vec_normalize.pkl")
    assert load("own.zip").fingerprint == load_agent(own, temperature=1).fingerprint
    with pytest.warns(UserWarning, match="may be another model's, and was not applied"):
        assert load("plain.zip").fingerprint == load_agent(plain, temperature=1).fingerprint
    tiny(PPO, VecNormalize(make_vec_env("CartPole-v1"))).learn(8).save(tmp_path / "other.zip")
    with pytest.warns(UserWarning, match="may be another model's, and was applied"):
        load("other.zip")
