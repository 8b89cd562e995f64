"""Read a message from CartPole's states alone, with a few lines of dynamics."""

import mcg


def dynamics(observation, next_observation):
    """Give each action's likelihood. A push moves the cart far more than the pole does."""
    speeds_up = next_observation[1] > observation[1]
    return [not speeds_up, speeds_up]


if __name__ == "__main__":
    trajectory = mcg.load("CodeCart", dynamics=dynamics).send("Meet me at noon.", seed=0)
    print("The actions in the record:", trajectory.actions)
    print(mcg.receive(trajectory, dynamics=dynamics).message)
