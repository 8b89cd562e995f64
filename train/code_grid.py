"""Solve CodeGrid for its bundled agent: python train/code_grid.py

`envs/CodeGrid.toml` holds the settings.
"""

from pathlib import Path

from mcg.train import train

train("CodeGrid", Path(__file__).parent.parent / "agents" / "CodeGrid", overwrite=True)
