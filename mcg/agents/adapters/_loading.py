"""What `agent=` accepts: a name, a folder, a model, its file or a function."""

import os
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.files import data_folder
from mcg._utils.plugins import MODEL_READERS, load_object
from mcg.agents import Agent, bundled_agents, read_agent
from mcg.agents.wrappers import TrainingEnv, WrapperLike, WrapperSpec


def load_agent(
    agent: Any,
    *,
    temperature: float | None = None,
    squashed: bool = False,
    wrappers: Sequence[WrapperLike] | None = None,
    onnx_inputs: Mapping[str, str] | None = None,
    onnx_output: str | None = None,
) -> Agent:
    """Make a policy whose probabilities are the same on every machine.

    Name only files that you trust: a Python file is run, and a zip file may have to be unpickled.

    Args:
        agent: A bundled agent's name; an agent's folder; a Stable-Baselines3 model, its zip file
            or its zoo run folder; an ONNX file; a function from an observation to probabilities of
            shape (actions,), to one such list for each dimension, or to a mean and a standard
            deviation; or `FILE.py:NAME` or `module:NAME` for a function or a model.
        temperature: For a model. It divides logits or values, and multiplies a variance. For
            deterministic continuous actions it is the standard deviation, where the bounds are -1
            and 1.
        squashed: Whether a function's Gaussian goes through tanh, as in SAC, or else is clipped.
        wrappers: All that a model or a function was trained inside, from the innermost out, such
            as ["TimeFeatureWrapper", "VecFrameStack(n_stack=4)"]. They replace any recorded ones.
        onnx_inputs: The roles of an ONNX file's inputs, by name, such as {"h": "state:h_next"}.
            They are "observation", "observation:KEY", "state:OUTPUT", "action-mask",
            "episode-start", "not-episode-start" and "constant:NUMBER".
        onnx_output: The output of an ONNX file that is its policy, as NAME, KIND or NAME:KIND.
            The kinds are "action", "scaled-action", "gaussian", "scaled-gaussian",
            "squashed-gaussian", "logits", "probabilities" and "values".
    """
    return resolve_agent(
        agent,
        temperature=temperature,
        squashed=squashed,
        trusted=True,
        wrappers=wrappers,
        onnx_inputs=onnx_inputs,
        onnx_output=onnx_output,
    )


def resolve_agent(
    agent: Any, *, squashed: bool = False, trusted: bool = False, **options: Any
) -> Agent:
    """Do what `load_agent` does, but run no code and no pickle unless the agent is `trusted`.

    Only what the user names is trusted, and never what a game file or a trajectory names.
    """
    path = _path_of(agent)
    if path and not path.exists() and not _is_model_file(path):
        agent, path = _imported(os.fspath(agent), trusted), None
    is_function = callable(agent) and not hasattr(agent, "predict")  # Not a model's inner policy.
    if squashed and not is_function:
        raise McgError("squashed applies only to a function")
    if _is_sb3_model(agent) or hasattr(agent, "read") or (path and _is_model_file(path)):
        return load_model(path or agent, trusted=trusted, **options)
    stated = _specs(options.pop("wrappers", None)) if is_function else None
    if path:  # Before the options, since a model's folder may merely have lost its zip file.
        agent = read_agent(path, name=os.fspath(agent))
    for name, value in options.items():
        if value is not None:
            kind = "a function" if is_function else "a finished agent"
            raise McgError(f"{name} applies only to a model or its file, not to {kind}")
    if is_function:
        from mcg.agents.adapters._function import FunctionAgent

        return FunctionAgent(agent, squashed, TrainingEnv().with_user_wrappers(stated or []))
    if not isinstance(agent, Agent):
        kind = type(agent).__name__
        raise TypeError(f"an agent is a name, a path, a model or a function, not {kind}")
    return agent


def load_model(
    source: Any,
    *,
    temperature: float | None = None,
    wrappers: Sequence[WrapperLike] | None = None,
    trusted: bool = False,
    is_for_import: bool = False,
    **options: Any,
) -> Agent:
    """Load another library's model. In a game, it becomes a `ModelAgent`.

    An import measures how the model plays, so `is_for_import` leaves out the warnings that its
    measurements answer. `options` are for an add-on's reader in `MODEL_READERS`.
    """
    stated = _specs(wrappers)
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if reader := _add_on_reader(path):
            training_env = TrainingEnv().with_user_wrappers(stated or [])
            return reader(path, temperature, training_env, is_for_import, **given)
    if given:
        raise McgError(f"{next(iter(given))} does not apply to a Stable-Baselines3 model")
    from mcg.agents.adapters import sb3

    model = sb3.read_model(source, trusted=trusted)
    if stated is not None:
        model = model.inside([*stated])
    return sb3.SB3Agent(model, temperature, is_for_import)


def candidate_agents(
    agent: Any, sent: dict[str, Any], *, temperature: float | None, trusted: bool = False
) -> Iterator[Agent]:
    """Yield the agents that a sender may have made of `agent`, given its header's entry `sent`."""
    path = _path_of(agent)
    if path and _is_model_file(path) and not _add_on_reader(path):
        from mcg._legacy.models import model_readings
        from mcg.agents.adapters import sb3

        for model in model_readings(path, trusted=trusted):
            yield sb3.SB3Agent(model, temperature).for_header(sent)
    else:
        yield resolve_agent(agent, temperature=temperature, trusted=trusted).for_header(sent)


def _add_on_reader(path: Path) -> Any:
    """Return the one of `MODEL_READERS` for a file, by its suffix or its content, if any."""
    for suffix, name in MODEL_READERS.items():
        reader = pkgutil.resolve_name(name)
        if path.suffix.lower() == suffix or reader.recognises(path):
            return reader
    return None


def _specs(wrappers: Sequence[WrapperLike] | None) -> list[WrapperSpec] | None:
    """Parse a user's wrappers. None means that they stated nothing, and [] that there are none."""
    listed = [wrappers] if isinstance(wrappers, str | dict) else wrappers
    return None if listed is None else list(map(WrapperSpec.parse, listed))


def _is_sb3_model(agent: Any) -> bool:
    """Say whether something is a live Stable-Baselines3 model."""
    return hasattr(agent, "policy") and hasattr(agent, "predict")


def _path_of(agent: Any) -> Path | None:
    if not isinstance(agent, str | os.PathLike):
        return None
    return data_folder("agents") / agent if agent in bundled_agents() else Path(agent).expanduser()


def _is_model_file(path: Path) -> bool:
    """A model may be a file, with or without its .zip; a run's folder; or an unpacked zip file."""
    if (path / "agent.json").exists():
        return False
    inside = (any(path.glob(pattern)) for pattern in ("*.zip", "policy.pth", "*/policy.pth"))
    return path.is_file() or Path(f"{path}.zip").is_file() or any(inside)


def _imported(name: str, trusted: bool) -> Any:
    """Load the function or the model that `FILE.py:NAME` or `module:NAME` names."""
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.replace(".", "").isidentifier():
        raise McgError(
            f"the agent {name!r} does not exist; give one of {', '.join(bundled_agents())}, a "
            "folder from `mcg train` or `mcg import`, a model's file, or FILE.py:NAME"
        )
    if not trusted:
        raise McgError(f"the agent {name!r} is code, which is run only if you name it as --agent")
    found = load_object(name, "agent")
    if not (callable(found) or isinstance(found, Agent) or _is_sb3_model(found)):
        raise McgError(f"{name} must be a function or a model, not {type(found).__name__}")
    return found() if isinstance(found, type) else found
