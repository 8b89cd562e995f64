"""Deliver messages through a recurrent and a masked model, in each way of playing them.

Both are briefly trained here, so their episodes are short and a message takes several. What is
sent is read in a new process with other vector instructions, as is what their ONNX and imported
forms send.
"""

import os
import random
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker

import mcg
from eval.common import OTHER_MACHINE, parser, update
from mcg.importing import import_agent
from mcg.watching import train_watcher

# The game of each kind of model.
GAMES = {"recurrent": "CartPole-v1", "masked": "short/Taxi-v0"}
gym.register(GAMES["masked"], gym.spec("Taxi-v4").entry_point, max_episode_steps=50)


class LstmStep(torch.nn.Module):
    """One step of a `RecurrentPPO` actor, as a user would export it."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, observation: Any, hidden: Any, cell: Any) -> Any:
        """Return the probabilities and the next state."""
        memory, state = self.policy.lstm_actor(observation[None], (hidden, cell))
        logits = self.policy.action_net(self.policy.mlp_extractor.forward_actor(memory[0]))
        return logits.softmax(-1), *state


def trained(kind: str, folder: Path) -> list[Path]:
    """Train a model, and return the files of its forms, the model's own first."""
    env, forms = gym.make(GAMES[kind]), [folder / f"{kind}.zip", folder / f"{kind}-imported"]
    if kind == "masked":
        env = ActionMasker(env, lambda it: it.unwrapped.action_mask(it.unwrapped.s))
        model: Any = MaskablePPO("MlpPolicy", env, n_steps=512, seed=0).learn(2048)
    else:
        size = {"lstm_hidden_size": 32}
        model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=size, seed=0).learn(1024)
        inputs = torch.zeros(1, 4), torch.zeros(1, 1, 32), torch.zeros(1, 1, 32)
        forms.append(folder / "recurrent.onnx")
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(LstmStep(model.policy), inputs, forms[-1], dynamo=False)
    model.save(forms[0])
    import_agent(GAMES[kind], forms[0], forms[1], progress=False)
    return forms


def message_of(seed: int, size: int) -> bytes:
    """Return the random bytes that both processes know."""
    return random.Random(seed).randbytes(size)


def by_send(game: str, agent: Path) -> dict[str, Any]:
    """Send here, and receive in the other process."""
    loaded, episodes = mcg.load(game, agent=agent), []
    for seed in seeds:
        trajectory = loaded.send(message_of(seed, 32), seed=seed)
        trajectory.save(f"{agent}.{seed}.npz")
        episodes.append(len(trajectory.returns))
    command = [sys.executable, *sys.orig_argv[1:], "--read", str(agent)]
    delivered = int(subprocess.check_output(command, env=os.environ | OTHER_MACHINE))
    return {"way": f"send {agent.name}", "delivered": delivered, "episodes": np.mean(episodes)}


def by_broadcast(game: str, agent: Path) -> dict[str, Any]:
    """Read each message from a log of states, which holds no actions."""
    watcher, delivered, episodes = train_watcher(game, view="states", agent=agent), 0, []
    options, log = {"agent": agent, "watcher": watcher}, agent.with_suffix(".csv")
    for seed in seeds:
        played = mcg.broadcast(game, message_of(seed, 4), log, seed=seed, **options)
        delivered += mcg.watch(game, log, **options).message == message_of(seed, 4)
        episodes.append(len(played.returns))
    return {"way": "broadcast", "delivered": delivered, "episodes": np.mean(episodes)}


def by_coding_game(game: str, agent: Path) -> dict[str, Any]:
    """Play the Gymnasium game, where each episode has one of 16 messages."""
    env, delivered = gym.make("mcg/CodeCart-v0", game=game, agent=agent, prior=16), 0
    for seed in seeds:
        (observation, _), over = env.reset(seed=seed), False
        sender = env.get_wrapper_attr("sender")()
        while not over:
            observation, _, terminated, truncated, info = env.step(sender.act(observation["state"]))
            over = terminated or truncated
        delivered += bool(info["correct"])
    return {"way": "Gymnasium game", "delivered": delivered, "episodes": 1}


def by_sweep(game: str, agent: Path) -> dict[str, Any]:
    """Sweep, where each episode has a message of one token."""
    [row] = mcg.eval.sweep(game, agents=[agent], tokens=[1], games=len(seeds))
    return {"way": "sweep", "delivered": round(len(seeds) * (1 - row["error_rate"])), "episodes": 1}


options = parser(__doc__, samples=20)
options.add_argument("--read", type=Path, help="be the receiver, for this agent's trajectories")
options.add_argument("--models", nargs="+", default=list(GAMES), choices=GAMES)
given = options.parse_args()
seeds = range(given.samples)
if given.read:
    sender = mcg.load_agent(given.read)
    read = [mcg.receive(f"{given.read}.{seed}.npz", agent=sender).message for seed in seeds]
    print(sum(message == message_of(seed, 32) for seed, message in enumerate(read)))
    sys.exit()
with tempfile.TemporaryDirectory() as name:
    for kind in given.models:
        game, forms = GAMES[kind], trained(kind, Path(name))
        found = [by_send(game, form) for form in forms]
        found += [way(game, forms[0]) for way in (by_coding_game, by_sweep, by_broadcast)]
        rows = [{"model": kind, "sent": len(seeds), **row} for row in found]
        update("agents/recurrent-and-masked", rows, "model", "way")
