"""How many messages near CodeCart's capacity arrive, on the benchmark's prior."""

import argparse
import math

import gymnasium as gym
import numpy as np

from eval.common import save
from eval.workload import Text

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--samples", type=int, default=1000)
samples = options.parse_args().samples
prior, rows = Text(150), []
for coupler in ("interval", "arimec", "arimec-exact"):
    env = gym.make("mcg:mcg/CodeCart-v0", prior=prior, coupler=coupler)
    games = []
    for seed in range(samples):
        observation, _ = env.reset(seed=seed)
        sender, info = env.get_wrapper_attr("sender")(), {}
        while "correct" not in info:
            observation, _, _, _, info = env.step(sender.act(observation["state"]))
        message_bits = -prior.evaluate(observation["message"].tolist()) / math.log(2)
        games.append((sender.bits - message_bits, info["correct"]))
    spare, correct = np.array(games).T
    counts = {
        "decoded": correct.sum(),
        "fit": (spare >= 0).sum(),
        "fit_with_6_bits": (spare >= 6).sum(),
        "decoded_of_those": correct[spare >= 6].sum(),
    }
    rows.append({"coupler": coupler, "games": samples} | {k: int(n) for k, n in counts.items()})
save("capacity/delivery-near-capacity", rows)
