"""The agent that plays an ONNX policy."""

from pathlib import Path
from typing import Any, NoReturn

import gymnasium as gym

from mcg._errors import McgError, first_line
from mcg.adapters._model_agent import (
    ModelAgent,
    actions_from_header,
    actions_to_header,
    model_distribution,
)
from mcg.adapters.onnx._file import read_onnx
from mcg.adapters.onnx._outputs import Output, parameters, readings
from mcg.adapters.onnx._tracing import Trace
from mcg.agents import Agent, make_distribution
from mcg.spaces import Layout, layout_of
from mcg.wrappers import TrainingEnv, without_mask


class OnnxPolicy(Agent):
    """A file that waits for its game, since it names neither its observations nor its actions.

    The arguments are those of `load_model`.
    """

    def __init__(
        self,
        path: Path,
        temperature: float | None,
        training_env: TrainingEnv,
        output: str | None,
        is_for_import: bool,
    ) -> None:
        self._model, self._temperature, self._option = read_onnx(path), temperature, output
        self.name = self.fingerprint = path.name
        self.training_env, self._is_for_import = training_env, is_for_import

    def for_env(self, env: gym.Env[Any, Any]) -> Agent:
        wrapped = self.wrap(env)
        space = without_mask(wrapped.observation_space)
        agent = self._agent(layout_of(space), wrapped.action_space, self._option)
        if self._convolves_its_input and getattr(space, "dtype", None) == "uint8":
            agent.guesses.append(
                f"{self.name} does not scale its pixels, so it gets them from 0 to 255; if it was "
                "trained on 0 to 1, export it with that division"
            )
        return agent

    def for_header(self, sent: dict[str, Any]) -> Agent:
        try:
            layout, actions = sent["observations"], actions_from_header(sent["actions"])
            return self._agent(layout, actions, str(sent["output"])).for_header(sent)
        except (KeyError, TypeError, RecursionError) as error:
            cause = f"its header does not describe an ONNX policy ({first_line(error)})"
            raise McgError(f"the trajectory was not sent with {self.name}: {cause}") from error

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return self.training_env.wrap(env)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        self.for_env(env).check_fits(env)

    def probabilities(self, observation: Any) -> NoReturn:
        raise McgError(f"{self.name} needs a game first; use mcg.load(game, agent=...).agent")

    @property
    def _convolves_its_input(self) -> bool:
        nodes, inputs = self._model.nodes, self._model.inputs
        return any(node.operator == "Conv" and node.inputs[0] in inputs for node in nodes)

    def _agent(self, layout: Layout, actions: Any, option: str | None) -> ModelAgent:
        trace, plain = Trace(self._model, layout), make_distribution(actions)
        outputs, guesses = readings(self._model, trace, plain, option)

        def read_as(output: Output) -> ModelAgent:
            is_deterministic = output.kind not in ("logits", "probabilities")
            network = trace.graph(parameters(trace, output, plain))
            distribution = model_distribution(
                self.name, actions, self._temperature, is_deterministic
            )
            agent = ModelAgent(self.name, network, distribution, self.training_env)
            agent.is_deterministic, agent.guesses = is_deterministic, list(guesses)
            agent.description = {"observations": layout, "actions": actions_to_header(plain)}
            agent.description["output"] = f"{output.name}:{output.kind}"
            return agent

        agent, *alternatives = map(read_as, outputs)
        agent.alternatives = alternatives
        if agent.alternatives and not self._is_for_import:
            agent.guesses.append(
                f"{self.name} ends in tanh, so its -1 to 1 was scaled to the action's bounds; "
                "`mcg import` tries that and the plain action, or onnx_output= states which"
            )
        return agent
