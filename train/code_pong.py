"""Train the bundled CodePong agents: python train/code_pong.py

`envs/CodePong.toml` holds the settings. Both agents carry on from one long run.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

from mcg.envs._spec import find_game
from mcg.train import train

agents, game = Path(__file__).parent.parent / "agents", find_game("CodePong")
with tempfile.TemporaryDirectory() as folder:
    train(game, Path(folder, "base"), keep_checkpoint=True)
    onward = {"start_from": Path(folder, "base.checkpoint"), "overwrite": True}

    # A paddle that is sometimes a frame late makes hits with its very edge costly.
    sticky = replace(game, options={"sticky_actions": 0.03})
    train(sticky, agents / "CodePong", steps=450_000, learning_rate=3e-4, seed=2, **onward)

    cool = {"temperature": 0.001, "steps": 300_000, "learning_rate": 2e-4, "seed": 1}
    train(game, agents / "CodePong-cool", **cool, **onward)
