"""Return against bits a game on CodeCart, as the temperature varies.

Each point is a short soft Q-learning run of its own, played as learnt: with no sharpening and no
least probability. A fall costs 30, so at temperature T it is worth 30 / T nats of entropy.
"""

import argparse
import tempfile

from matplotlib.figure import Figure

from eval.common import RESULTS, load, save
from mcg.envs import find_game
from mcg.eval import estimate
from mcg.train import play, train

# The most bits that a perfect game can carry, from `cartpole_ceiling.py`.
CEILING = round(load("agents/cartpole-ceiling")[0]["bits"])
# An agent is trained at each of these.
TEMPERATURES = (0.1, 0.3, 1, 3, 6, 12, 30)

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--steps", type=int, default=96_000)
options.add_argument("--games", type=int, default=100)
arguments = options.parse_args()

env, rows = find_game("CodeCart").make_env(), []
for temperature in TEMPERATURES:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"steps": arguments.steps, "sharpen": 1.0, "min_probability": 0.0}
        agent = train("CodeCart", folder, temperature=temperature, progress=False, **settings)
    episodes = [play(agent, env, 1_000_000_000 + game) for game in range(arguments.games)]
    rows.append(
        {
            "temperature": temperature,
            **vars(arguments),
            **estimate("return", [episode.total_reward for episode in episodes]),
            **estimate("bits", [episode.bits for episode in episodes]),
        }
    )
save("agents/return-against-bits", rows)

figure = Figure((5, 3.6), dpi=110, layout="constrained")
axes = figure.add_subplot()
axes.plot([row["bits"] for row in rows], [row["return"] for row in rows], "o-", ms=4)
for row in rows:
    point = row["bits"], row["return"]
    axes.plot(
        row["bits_ci"], [row["return"]] * 2, [row["bits"]] * 2, row["return_ci"], c="C0", lw=1
    )
    offset = (-10, 8) if row["temperature"] <= 1 else (4, -24)
    axes.annotate(
        f"T = {row['temperature']:g}",
        point,
        offset,
        textcoords="offset points",
        size=8,
        ha="center",
    )
axes.axvline(CEILING, color="grey", linestyle="--", label=f"ceiling, {CEILING} bits")
axes.set(xlabel="Bits a game", ylabel="Mean return", title="CodeCart, by temperature")
axes.set(xlim=(0, 480), ylim=(0, 550))
axes.grid(alpha=0.3)
axes.legend(fontsize="small", loc="upper left")
figure.savefig(RESULTS / "agents/return-against-bits.png")
