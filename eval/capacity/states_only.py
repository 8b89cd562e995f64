"""A receiver that sees states only: bit errors beside Act2Comm's, and the use of the capacity.

`errors` sends messages of 12 bits, `capacity` sends verified ones of 1,000 bytes, `cost` times a
step, and `broadcast` compares a send with a broadcast on rainy Taxi. Agents are planned exactly.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import mcg
from eval.common import RESULTS, save

BITS = 12
LIMIT = 600  # The steps of a whole episode of the wheel or of catch.
# For each game and mean reward a step: the steps that we try, and Act2Comm's bit error rates.
CURVES = {
    ("CodeWheel", 0.0): ([16, 18, 20, 22, 24], {24: 1.16e-2, 36: 1.06e-3, 60: 2.84e-5}),
    ("CodeWheel", 1.5): ([24, 30, 36], {}),
    ("CodeCatch", 1.6): ([18, 21, 24, 30], {60: 1e-4}),
}
RAINY_TAXI = 'environment = "Taxi-v4"\n[options]\nis_rainy = true'
# The return that each game's agent keeps in an episode.
GOALS = {
    "CodeWheel": 1.5 * LIMIT,
    "CodeCatch": 1.6 * LIMIT,
    "rainy-taxi": 0,
    "FrozenLake8x8-v1": 0.7,
}


def planned(name: str, goal: float, scratch: Path) -> tuple[str, Path, float]:
    """Return the game, an agent for states only, and the capacity at its goal in bits a step."""
    game = name
    if name == "rainy-taxi":
        game = str(scratch / "rainy-taxi.toml")
        Path(game).write_text(RAINY_TAXI)
    folder = scratch / f"{name}-{goal}"
    [row] = mcg.eval.tradeoff(game, folder, min_return=[goal], seeds=1, states_only=True)
    [agent] = folder.glob("return-*/seed-0")
    return game, agent, row["exact_bits_a_step"]


def errors(scratch: Path, trials: int) -> list[dict]:
    """Count wrong bits. A point with many errors needs fewer trials, and stops early."""
    rows = []
    for (name, reward), (lengths, _) in CURVES.items():
        # A uniform policy earns nothing on the wheel, so any goal below that gives it.
        game, agent, _ = planned(name, reward * LIMIT if reward else -LIMIT, scratch)
        for steps in lengths:
            options = {"agent": agent, "prior": 2**BITS, "priority": 0.0, "coupler": "fimec"}
            env = gym.make(f"mcg/{game}-v0", max_episode_steps=steps, **options)
            wrong: list[int] = []
            total = 0.0
            while len(wrong) < trials and np.count_nonzero(wrong) < 50:
                bits, earned = _trial(env, seed=len(wrong))
                wrong.append(bits)
                total += earned
            row = {"game": name, "goal": reward, "steps": steps, "trials": len(wrong)}
            row |= {"wrong_messages": int(np.count_nonzero(wrong))}
            row |= {"bit_error_rate": np.mean(wrong) / BITS, "reward": total / len(wrong) / steps}
            rows.append(row)
    return rows


def _trial(env: gym.Env, seed: int) -> tuple[int, float]:
    (observation, _), total, ended = env.reset(seed=seed), 0.0, False
    sender = env.get_wrapper_attr("sender")()
    while not ended:
        state = observation["state"]
        observation, reward, _, ended, info = env.step(sender.act(state))
        sender.observe(state, next_observation=observation["state"])
        total += float(reward)
    return int(np.ravel(info["guess"] ^ observation["message"])[0]).bit_count(), total


def draw(rows: list[dict]) -> None:
    """Put our curves over the published points."""
    figure = Figure((9, 3.6), layout="constrained")
    panels = dict(zip(["CodeWheel", "CodeCatch"], figure.subplots(1, 2, sharey=True), strict=True))
    for (name, goal), (_, published) in CURVES.items():
        ours = [row for row in rows if (row["game"], row["goal"]) == (name, goal)]
        seen = [(row["steps"], row["bit_error_rate"]) for row in ours if row["bit_error_rate"]]
        panels[name].plot(*zip(*seen, strict=True), "o-", label=f"mcg, reward {goal:g}")
        if published:
            panels[name].plot(*zip(*published.items(), strict=True), "ks", label="Act2Comm")
        panels[name].set(title=name, xlabel=f"Steps for {BITS} bits", yscale="log")
        panels[name].legend()
    panels["CodeWheel"].set_ylabel("Bit error rate")
    figure.savefig(RESULTS / "capacity" / "states-only.png", dpi=110)


def capacity(scratch: Path, messages: int = 10, size: int = 1000) -> list[dict]:
    """Count only the message's own bits, and not its size or its check."""
    rows = []
    for name, goal in GOALS.items():
        game, agent, most = planned(name, goal, scratch)
        loaded, steps, information, returns = mcg.load(game, agent=agent), 0, 0.0, []
        for seed in range(messages):
            message = np.random.default_rng(seed).bytes(size)
            sent, last, taken = _delivery(loaded, message, seed)
            assert mcg.receive(sent, agent=agent).message == message
            steps, information = steps + taken, information + last.bits
            returns += sent.returns
        rate = 8 * size * messages / steps
        row = {"game": name, "goal": goal, "return": np.mean(returns), "capacity": most}
        shares = {"of_capacity": rate / most, "of_information": rate * steps / information}
        rows.append(row | {"bits_a_step": rate} | shares)
    return rows


def _delivery(game: mcg.Game, message: str | bytes, seed: int) -> tuple:
    """Return the trajectory, the step that delivered the message, and the steps up to it."""
    played: list[mcg.games.Step] = []
    sent = game.send(message, seed=seed, on_step=played.append)
    index = [step.delivered for step in played].index(True)
    return sent, played[index], index + 1


def cost(scratch: Path, turns: int = 5) -> list[dict]:
    """Compare a step's CPU time with that of exact actions, and trace the peak memory."""
    rows = []
    for name, goal in GOALS.items():
        game, agent, _ = planned(name, goal, scratch)
        games = [mcg.load(game, agent=agent, prior="bytes", states_only=it) for it in (True, False)]
        times = np.array([[_step_times(it, turn) for it in games] for turn in range(turns)])
        send, receive = np.median(times[:, 0] / times[:, 1], axis=0)
        row = {"game": name, "send_ratio": send, "receive_ratio": receive}
        rows.append(row | {f"peak_mb_{size}": _peak(games[0], size) for size in (500, 2000)})
    return rows


def _step_times(game: mcg.Game, seed: int) -> tuple[float, float]:
    start = time.process_time()
    sent = game.send(np.random.default_rng(seed).bytes(500), seed=seed)
    middle = time.process_time()
    mcg.receive(sent, agent=game.agent)
    return (middle - start) / len(sent), (time.process_time() - middle) / len(sent)


def _peak(game: mcg.Game, size: int) -> float:
    tracemalloc.start()
    game.send(np.random.default_rng(0).bytes(size), seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def broadcast(scratch: Path, message: str = "Meet me at noon.") -> list[dict]:
    """Compare both ways, with agents that keep one return for entropy and for information."""
    game, planned_agent, _ = planned("rainy-taxi", GOALS["rainy-taxi"], scratch)
    plain = mcg.train.train(game, scratch / "plain", min_return=GOALS["rainy-taxi"], progress=False)
    rows = []
    for objective, agent in {"entropy": plain, "information": planned_agent}.items():
        loaded = mcg.load(game, agent=agent, states_only=True)
        steps = [_delivery(loaded, message, seed)[2] for seed in range(100)]
        watcher = mcg.watching.train_watcher(game, view="states", agent=agent)
        options = {"agent": agent, "watcher": watcher}
        played = [
            mcg.broadcast(game, message, scratch / "log.csv", seed=seed, **options).steps
            for seed in range(10)
        ]
        means = {"send_steps": np.mean(steps), "broadcast_steps": np.mean(played)}
        rows.append({"agent": objective, **means, "share": np.mean(steps) / np.mean(played)})
    return rows


MEASURES = {"capacity": capacity, "cost": cost, "broadcast": broadcast}

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("measure", choices=["errors", *MEASURES])
    options.add_argument("--trials", type=int, default=20_000, help="the most for an error rate")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.measure == "errors":
            draw(found := errors(Path(folder), given.trials))
        else:
            found = MEASURES[given.measure](Path(folder))
    save(f"capacity/states-only-{given.measure}", found)
