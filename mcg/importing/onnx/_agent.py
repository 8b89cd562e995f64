"""The agent that plays an ONNX policy."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import gymnasium as gym

from mcg._utils.errors import McgError, first_line
from mcg.agents import Agent, Gaussian, make_distribution
from mcg.agents.adapters import (
    ModelAgent,
    actions_from_header,
    actions_to_header,
    model_distribution,
)
from mcg.agents.graph import MAX_VALUES
from mcg.agents.spaces import Layout, flat_size, layout_of
from mcg.agents.wrappers import TrainingEnv, without_mask
from mcg.importing.onnx._file import is_torchscript, read_onnx
from mcg.importing.onnx._inputs import Masks, trace_with_roles
from mcg.importing.onnx._kinds import DETERMINISTIC_KINDS, Output, parameters, why_open
from mcg.importing.onnx._outputs import readings
from mcg.importing.onnx._roles import Roles, parse_roles
from mcg.importing.onnx._tracing import Trace


class OnnxPolicy(Agent):
    """A file that waits for its game, since it names neither its observations nor its actions.

    The arguments are those of `load_model`.
    """

    def __init__(
        self,
        path: Path,
        temperature: float | None,
        training_env: TrainingEnv,
        is_for_import: bool,
        onnx_inputs: Mapping[str, str] | None = None,
        onnx_output: str | None = None,
    ) -> None:
        self.name = path.name
        self.fingerprint = path.name
        self.training_env = training_env
        self._model = read_onnx(path)
        self._temperature = temperature
        self._stated_roles = parse_roles(self._model, onnx_inputs or {})
        self._stated_output = onnx_output
        self._is_for_import = is_for_import

    @staticmethod
    def recognises(path: Path) -> bool:
        """Claim a TorchScript file, whatever its suffix, so as to say how it is exported."""
        return is_torchscript(path)

    def for_env(self, env: gym.Env[Any, Any]) -> Agent:
        wrapped = self.wrap(env)
        space = without_mask(wrapped.observation_space)
        has_masks = space is not wrapped.observation_space or env.has_wrapper_attr("action_masks")
        agent = self._read(
            layout_of(space),
            wrapped.action_space,
            has_masks,
            self._stated_roles,
            self._stated_output,
        )
        if self._convolves_its_input and getattr(space, "dtype", None) == "uint8":
            agent.guesses.append(
                f"{self.name} does not scale its pixels, so it gets them from 0 to 255; if it was "
                "trained on 0 to 1, export it with that division"
            )
        return agent

    def for_header(self, sent: dict[str, Any]) -> Agent:
        try:
            layout = sent["observations"]
            if flat_size(layout) > MAX_VALUES:
                raise McgError(f"the trajectory has observations of over {MAX_VALUES:,} numbers")
            actions = actions_from_header(sent["actions"])
            output = str(sent["output"])
            if "inputs" in sent:
                roles = parse_roles(self._model, sent["inputs"])
                agent = self._read(layout, actions, False, roles, output)
            else:
                from mcg._legacy.onnx import read_as_released

                agent = read_as_released(
                    self._model,
                    layout,
                    output,
                    sent.get("fingerprint"),
                    partial(self._agent, actions=actions),
                )
        except (KeyError, TypeError, RecursionError) as error:
            cause = f"its header does not describe an ONNX policy ({first_line(error)})"
            raise McgError(f"the trajectory was not sent with {self.name}: {cause}") from error
        return ModelAgent.for_header(agent, sent)

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return self.training_env.wrap(env)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        agent = self.for_env(env)
        agent.check_fits(agent.wrap(env))

    def probabilities(self, observation: Any) -> NoReturn:
        raise McgError(f"{self.name} needs a game first; use mcg.load(game, agent=...).agent")

    @property
    def _convolves_its_input(self) -> bool:
        convolutions = [node for node in self._model.nodes if node.operator == "Conv"]
        return any(name in self._model.inputs for it in convolutions for name in it.inputs[:1])

    def _read(
        self, layout: Layout, actions: Any, has_masks: bool, roles: Roles, option: str | None
    ) -> ModelAgent:
        """Make the likeliest agent, with any other readings as its `alternatives`."""
        distribution = make_distribution(actions)
        mask_size = 0 if isinstance(distribution, Gaussian) else distribution.parameters
        trace, guesses = trace_with_roles(self._model, layout, Masks(mask_size, has_masks), roles)
        outputs, more_guesses = readings(trace, distribution, option)
        agent, *alternatives = (self._agent(trace, output, actions) for output in outputs)
        agent.alternatives = alternatives
        for each in [agent, *alternatives]:
            each.guesses = guesses + more_guesses
            each.description["inputs"] = {name: str(role) for name, role in trace.roles.items()}
        if alternatives and not self._is_for_import:
            kinds = ", ".join(output.kind for output in outputs)
            agent.guesses.append(
                f"{self.name} {why_open(trace, outputs[0])}; `mcg import` tries each kind "
                f"({kinds}), or onnx_output= states which"
            )
        return agent

    def _agent(self, trace: Trace, output: Output, actions: Any) -> ModelAgent:
        plain = make_distribution(actions)
        network = trace.graph(parameters(trace, output, plain))
        is_deterministic = output.kind in DETERMINISTIC_KINDS
        is_squashed = output.kind == "squashed-gaussian"
        distribution = model_distribution(
            self.name, actions, self._temperature, is_deterministic, squashed=is_squashed
        )
        is_masked = self.training_env.is_masked or network.takes_mask
        training_env = replace(self.training_env, is_masked=is_masked)
        agent = _OnnxAgent(self.name, network, distribution, training_env)
        agent.file = self
        agent.is_deterministic = is_deterministic
        agent.guesses = []
        agent.description = {
            "observations": trace.layout,
            "actions": actions_to_header(plain),
            "output": f"{output.name}:{output.kind}",
        }
        return agent


class _OnnxAgent(ModelAgent):
    """One reading of a `file`, for one game."""

    file: OnnxPolicy

    def for_header(self, sent: dict[str, Any]) -> Agent:
        if "output" in sent and sent.get("fingerprint") != self.fingerprint:
            return self.file.for_header(sent)  # The sender read the file in another way.
        return super().for_header(sent)
