"""Stock Stable-Baselines3 learns to cross CodeGrid so that MEME's receiver reads its message."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

# The sender has one of this many messages.
MESSAGES = 4
# It trains for this many steps.
STEPS = 10_000
# It is then tested in this many games.
GAMES = 200


def make_game() -> gym.Env:
    """A right guess earns as much as reaching the goal."""
    return gym.make("mcg:mcg/CodeGrid-v0", prior=MESSAGES, priority=1.0)


def play(model: PPO) -> tuple[float, float]:
    """Return the shares of fresh games in which the message arrives, and the goal is reached."""
    env, delivered, won = make_game(), 0, 0.0
    for game in range(GAMES):
        observation, _ = env.reset(seed=1_000_000 + game)
        over = False
        while not over:
            action, _ = model.predict(observation)
            observation, reward, terminated, truncated, info = env.step(int(action))
            over = terminated or truncated
        delivered, won = delivered + info["correct"], won + reward - info["correct"]
    return delivered / GAMES, won / GAMES


def main(seed: int = 0) -> None:
    """Train a sender, and compare it with chance."""
    games = make_vec_env(make_game, n_envs=16, seed=seed)
    model = PPO(
        "MultiInputPolicy", games, n_steps=64, batch_size=256, learning_rate=3e-3, seed=seed
    )
    delivered, won = play(model.learn(STEPS))
    print(f"The sender reaches the goal in {won:.0%} of {GAMES} games.")
    print(f"The message arrives in {delivered:.0%}, and chance is {1 / MESSAGES:.0%}.")
    print("That beats chance." if delivered > 1 / MESSAGES + 0.1 else "That may be luck.")


if __name__ == "__main__":
    main()
