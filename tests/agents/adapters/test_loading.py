"""What loading an agent imports and runs."""

import subprocess
import sys

import gymnasium as gym
import pytest

from mcg import McgError, load, load_agent


def test_sending_with_a_bundled_agent_imports_no_adapter():
    code = """
import sys, mcg
ADAPTERS = "mcg.agents.adapters.sb3", "mcg.importing.onnx", "torch", "stable_"
ADAPTERS += ("mcg.agents.adapters._function",)
mcg.receive(mcg.load("CodeGrid", prior="bytes").send(b"", seed=0))
print([name for name in sys.modules if name.startswith(ADAPTERS)])
"""
    assert subprocess.check_output([sys.executable, "-c", code]) == b"[]\n"


@pytest.mark.parametrize("reference", ["mine.py:policy", "my_policies:policy"])
def test_a_command_takes_a_function_but_a_file_cannot_name_one(reference, cli, refused, tmp_path):
    (tmp_path / "chances.py").write_text("EVEN = [0.5, 0.5]")
    code = "from chances import EVEN\nopen('ran', 'w').close()\ndef policy(_): return EVEN"
    (tmp_path / f"{reference.partition(':')[0].removesuffix('.py')}.py").write_text(code)
    (tmp_path / "game.toml").write_text(f'environment = "CartPole-v1"\nagent = "{reference}"')
    assert "only if you name it" in refused("send", "game.toml", "Hi", "-o", "run.npz")
    with pytest.raises(McgError, match="only if you name it"):
        gym.make("mcg/CodeCart-v0", game="game.toml")
    assert not (tmp_path / "ran").exists()
    assert cli("send", "game.toml", "Hi", "-o", "run.npz", "--agent", reference)[0] == 0
    assert cli("receive", "run.npz", "--agent", reference)[:2] == (0, b"Hi")
    assert "not list" in refused("receive", "run.npz", "--agent", "chances.py:EVEN")


def test_squashing_discrete_actions_is_refused():
    with pytest.raises(McgError, match="squashed applies only to continuous"):
        load("CartPole-v1", agent=load_agent(lambda _: [0.5, 0.5], squashed=True))


@pytest.mark.parametrize(
    "option", [{"temperature": 2}, {"onnx_output": "logits"}, {"onnx_inputs": {"x": "observation"}}]
)
def test_a_models_options_are_refused_for_any_other_agent(option):
    for agent, kind in [("CodeCart", "a finished agent"), (lambda _: [1.0], "a function")]:
        with pytest.raises(
            McgError, match=f"{next(iter(option))} applies only to .* not to {kind}"
        ):
            load_agent(agent, **option)


def test_another_readers_option_is_refused_before_a_zip_is_read(tmp_path):
    (tmp_path / "model.zip").touch()
    with pytest.raises(McgError, match="onnx_output does not apply to a Stable-Baselines3 model"):
        load_agent(tmp_path / "model.zip", onnx_output="logits")
