"""`train_safe` on a puck that slides on ice, whose fall is certain long before it comes."""

import numpy as np
import pytest
import torch

from mcg import McgError, load_agent
from mcg.agents import MLP, Categorical, DiscreteActions, NetworkAgent
from mcg.train import train_safe

EDGE = 6
QUICK = {"rounds": 2, "updates": 150, "learning_rate": 0.03, "progress": False}


class Ice:
    """A push of -1, 0 or 1 changes the speed, and costs 0.01."""

    def __init__(self, speed=0):
        self.speed = speed

    def reset(self):
        return 50 * 100 + 50 + self.speed, np.float32([0, self.speed])

    def step(self, states, actions):
        speed = (states % 100 - 50 + actions - 1).clip(-9, 9)
        place = (states // 100 - 50 + speed).clip(-20, 20)
        fallen = abs(place) > EDGE
        seen = np.stack([place / 3, speed], axis=1).astype(np.float32)
        return (place + 50) * 100 + speed + 50, seen, -0.01 * abs(actions - 1) - fallen, fallen


def reckless(min_probability=0.05, activation="SiLU"):
    weight = np.random.default_rng(0).normal(size=(32, 2))
    layers = [(weight, np.zeros(32)), (np.zeros((3, 32)), np.zeros(3))]
    network = MLP({"type": "Box", "shape": [2]}, layers, [activation])
    return NetworkAgent(
        "reckless",
        network,
        Categorical(DiscreteActions.counting(network.outputs), 1.0, min_probability),
    )


def reach(agent):
    """Every place and speed that the agent's allowed actions lead to, up to a fall."""
    met, waiting = set(), [(0, 0)]
    while waiting:
        place, speed = state = waiting.pop()
        if state not in met and abs(place) <= EDGE:
            pushes = np.flatnonzero(agent.probabilities([place / 3, speed])) - 1
            waiting += [(place + speed + push, speed + push) for push in pushes]
        met.add(state)
    return met


def test_no_allowed_action_leads_to_a_fall_and_the_rest_stay_free(tmp_path):
    assert max(abs(place) for place, _ in reach(reckless())) > EDGE
    train_safe(Ice(), reckless(), tmp_path / "safe", temperature=1.0, **QUICK)
    agent = load_agent(tmp_path / "safe")
    assert max(abs(place) for place, _ in reach(agent)) <= EDGE
    assert len(reach(agent)) > 30
    assert agent.probabilities([0, 0]).min() > 0.2


def test_a_cool_agent_spares_its_pushes_and_a_seed_repeats_it(tmp_path):
    generator = torch.get_rng_state()
    first, second = (
        train_safe(Ice(), reckless(), tmp_path / name, temperature=0.002, **QUICK) for name in "ab"
    )
    assert first.probabilities([0, 0])[1] > 0.9
    assert first.fingerprint == second.fingerprint
    assert torch.get_rng_state().equal(generator)


@pytest.mark.parametrize(
    ("model", "agent", "options", "cause"),
    [
        (Ice(speed=5), reckless(), {}, "no policy can avoid"),  # It slides 4 + 3 + 2 + 1.
        (Ice(), reckless(), {"updates": 1, "learning_rate": 1e-9}, "still allows an unsafe"),
        (Ice(), reckless(min_probability=0), {}, "min_probability"),
        (Ice(), reckless(activation="Tanh"), {}, "not a plain SiLU network"),
        (Ice(), reckless(), {"rounds": 0}, "rounds must be above 0"),
        (Ice(), load_agent("CodeCart"), {}, "reads 4 numbers"),
    ],
)
def test_nothing_is_written_without_a_proof(tmp_path, model, agent, options, cause):
    with pytest.raises(McgError, match=cause):
        train_safe(model, agent, tmp_path / "safe", temperature=1.0, **QUICK | options)
    assert not list(tmp_path.iterdir())
