"""Train the bundled CodeCart agents: python train/code_cart.py

`envs/CodeCart.toml` holds the settings.
"""

from pathlib import Path

from mcg.train import train

agents = Path(__file__).parent.parent / "agents"
train("CodeCart", agents / "CodeCart", steps=800_000, overwrite=True)
train("CodeCart", agents / "CodeCart-cool", temperature=0.25, overwrite=True)
