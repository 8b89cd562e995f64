"""Fine-tuning an agent until no action that it allows can lead to a failure."""

import sys
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import AGENT_FOLDERS, MLP, Agent, NetworkAgent, write_agent
from mcg.agents.spaces import flat_size
from mcg.train.safety._distiller import Distiller
from mcg.train.safety._state_graph import GameModel, StateGraph


def train_safe(
    model: GameModel,
    start_from: Agent,
    output: PathLike,
    *,
    temperature: float,
    rounds: int = 10,
    updates: int = 4000,
    learning_rate: float = 2e-3,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Agent:
    """Fine-tune an agent until it provably never fails in `model`, write its folder and return it.

    The game is solved exactly, and the network learns that solution. Each round follows every
    action that the network allows, from the start, and adds the unsafe ones to the training set.
    The agent is written only once such a search finds none, so no message can make it fail in
    `model`. That guarantee does not hold under actuator noise.

    Args:
        model: A deterministic game that never ends, with at most some millions of states before a
            failure. States are 64-bit integers. `model.reset()` returns the first state and its
            observation. `model.step(states, actions)` takes two arrays of shape (n,), and returns
            the next states (n,), float32 observations (n, features), the rewards (n,) and whether
            each step failed (n,). Play goes on after a failure.
        start_from: An agent from `train`, with discrete actions and a `min_probability` above 0.
            In states that only a failure leads to, the new agent imitates it.
        output: The agent's folder.
        temperature: The reward that a nat of entropy is worth.
        rounds: The rounds over which the learning rate falls. As many more may follow.
        updates: Gradient steps a round.
        learning_rate: Adam's, in the first round.
        seed: The same seed gives the same agent on the same machine.
        overwrite: Replace an existing agent.
        progress: Report each round on standard error.
    """
    floor = getattr(getattr(start_from, "distribution", None), "min_probability", None)
    if not isinstance(start_from, NetworkAgent) or not floor:
        raise McgError(f"agent {start_from.name} is not a discrete network with a min_probability")
    network = start_from.network
    if not isinstance(network, MLP) or (
        network.fingerprint != MLP(network.observations, network.layers).fingerprint
    ):
        raise McgError(f"agent {start_from.name} is not a plain SiLU network, as `train` makes")
    reads, shown = flat_size(network.observations), model.reset()[1].shape
    if shown != (reads,):
        raise McgError(f"agent {start_from.name} reads {reads} numbers, not shape {shown}")
    settings = {"temperature": temperature, "rounds": rounds, "updates": updates}
    settings |= {"learning_rate": learning_rate}
    for key, value in settings.items():
        if not value > 0:
            raise McgError(f"{key} must be above 0, not {value}")
    AGENT_FOLDERS.check_output(output, overwrite)
    graph = StateGraph(model, network.outputs)
    if not graph.safe[0].any():
        raise McgError("no policy can avoid failure in this game")
    distiller = Distiller(network, floor, graph, temperature, seed)
    distiller.search()
    for done in range(2 * rounds):
        distiller.fit(updates, learning_rate * max(1 - done / rounds, 0.1) ** 2)
        violations, situations = distiller.search()
        if progress:
            print(f"round {done + 1}: {violations:,} of {situations:,} are unsafe", file=sys.stderr)
        if not violations and done + 1 >= rounds:
            break
    else:
        raise McgError(f"the agent still allows an unsafe action in {violations:,} situations")
    agent = distiller.agent(Path(output).resolve().name)
    card = f"# {agent.name}\n\nIn all {situations:,} situations it allows only safe actions.\n"
    run = {"algo": "safe", "start_from": start_from.name, **settings, "seed": seed}
    write_agent(output, agent, card=card, training=run | {"situations": situations})
    return agent
