"""Train the bundled CodeCart agents: python train/code_cart.py

`envs/CodeCart.toml` holds the settings.
"""

from pathlib import Path

from mcg.train import train

agents = Path(__file__).parent.parent / "agents"
train("CodeCart", agents / "CodeCart", overwrite=True)
train("CodeCart", agents / "CodeCart-cool", temperature=0.2, overwrite=True)
