"""Train CodePong-2 and CodePong-2-cool from CodePong: python train/code_pong_2.py"""

from pathlib import Path

from pong_model import PongModel

from mcg import load_agent
from mcg.train import train_safe

# Pressing a button costs 0.001, which hardly sways the first agent and makes the second sparing.
# The temperature of each agent.
TEMPERATURES = {"CodePong-2": 0.01, "CodePong-2-cool": 0.0006}

agents, model, first = Path(__file__).parent.parent / "agents", PongModel(), load_agent("CodePong")
model.check(first, games=50)
for name, temperature in TEMPERATURES.items():
    train_safe(model, first, agents / name, temperature=temperature, overwrite=True)
