"""The picture experiment of Sokota et al. (2022): a one-bit image crosses a game, under noise.

The prior is uniform. Each game flips the pixels by a random mask that both players know, so the
message really is uniform, and a guess gains nothing from the picture's blank background.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eval.common import RESULTS, save
from mcg.coupling import Belief
from mcg.envs import find_game, parallel_env
from mcg.eval import estimate, plot_curves
from mcg.priors import Factored

# The file in `data` that each game sends.
PICTURES = {"CodeCart": "boat.txt", "CodePong": "lighthouse.txt"}
# The levels of actuator noise that are measured.
NOISES = (0, 0.05, 0.1, 0.15, 0.2, 0.25)
# The receiver's belief is drawn at these levels.
DRAWN_NOISES = (0, 0.1, 0.25)
# It is drawn after these steps.
DRAWN_STEPS = (0, 50, 100, 200, 300, 400)
BLOCK = 8  # Pixels in a symbol of the message. The last may have fewer.
PIXELS = np.arange(2**BLOCK)[:, None] >> np.arange(BLOCK) & 1  # Those of each symbol.


def ink(belief: Belief, mask: np.ndarray) -> np.ndarray:
    """Return each pixel's probability of being black. FIMEC's symbols stay independent."""
    node, blocks = belief.rest, []
    while len(masses := node.probabilities()):
        blocks.append(masses @ PIXELS[: len(masses)])
        node = node.after(0)
    return abs(mask - np.concatenate(blocks)[: mask.size].reshape(mask.shape))


def send(env: Any, picture: np.ndarray, seed: int) -> tuple[int, float, dict[int, np.ndarray]]:
    """Play one game. Return the wrong pixels, the return, and beliefs by the steps played."""
    mask = np.random.default_rng([seed, 1]).integers(2, size=picture.shape)
    message = np.packbits(picture ^ mask, bitorder="little")
    seen, _ = env.reset(seed, {"message": message})
    beliefs, steps, total = {}, 0, 0.0
    while seen["receiver"]["phase"] != 2:
        if steps in DRAWN_STEPS:
            beliefs[steps] = ink(env.meme_belief(), mask)
        seen, rewards, *_ = env.step({"sender": env.meme_action("sender")})
        steps, total = steps + 1, total + rewards["sender"]
    beliefs[steps] = ink(env.meme_belief(), mask)
    return int(np.bitwise_count(env.meme_action("receiver") ^ message).sum()), total, beliefs


def draw(games: dict[float, tuple], title: str, path: Path) -> None:
    """Draw a row of beliefs for each noise level's game."""
    figure = Figure((10, 1.7 * len(games)), dpi=110, layout="constrained")
    grid = figure.subplots(
        len(games), len(DRAWN_STEPS) + 1, subplot_kw={"xticks": [], "yticks": []}
    )
    for line, (noise, (wrong, _, beliefs)) in zip(grid, games.items(), strict=True):
        for axes, (steps, belief) in zip(line, beliefs.items(), strict=False):
            axes.imshow(belief, cmap="gray_r", vmin=0, vmax=1)
            ending = f": {wrong} wrong" if steps == max(beliefs) else ""
            axes.set_title(f"Step {steps:,}{ending}", size=9)
        for axes in line[len(beliefs) :]:
            axes.set_axis_off()
        line[0].set_ylabel(f"Noise {noise:g}")
    figure.suptitle(title)
    figure.savefig(path)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("game", choices=PICTURES)
options.add_argument("--agents", nargs="+", help="the first one's beliefs are drawn")
options.add_argument("--games", type=int, default=100)
given = options.parse_args()

lines = (Path(__file__).parents[1] / "data" / PICTURES[given.game]).read_text("utf-8").split()
picture = np.array([[pixel == "#" for pixel in line] for line in lines])
sizes = [2 ** min(BLOCK, picture.size - start) for start in range(0, picture.size, BLOCK)]
prior = Factored(np.ones(size) / size for size in sizes)
agents, rows, first_games = given.agents or [find_game(given.game).agent], [], {}
for agent in agents:
    for noise in NOISES:
        env = parallel_env(given.game, agent=agent, prior=prior, coupler="fimec", noise=noise)
        games = [send(env, picture, seed) for seed in range(given.games)]
        first_games.setdefault(noise, games[0])
        wrong, returns, _ = zip(*games, strict=True)
        row = {"agent": agent, "noise": noise, "games": given.games}
        row |= estimate("wrong_pixels", wrong) | estimate("return", returns)
        rows.append(row | estimate("exact", np.equal(wrong, 0), is_rate=True))

name = f"papers/pictures-{given.game.lower()}"
save(name, rows)
measures = {"wrong_pixels": f"Wrong pixels of {picture.size}", "return": "Return"}
plot_curves(rows, RESULTS / f"{name}.png", ("noise", "Actuator noise"), measures, by="agent")
title = f"The receiver's belief in the first game of {agents[0]}"
draw({noise: first_games[noise] for noise in DRAWN_NOISES}, title, RESULTS / f"{name}-belief.png")
