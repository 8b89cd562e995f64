"""A simulated laboratory: robots that walk with a signal, and motion capture of their trunks.

Every walk has a robot of its own, whose masses, gains and friction are off by up to 15%. Every
capture has its own place, heading and clock, loses some frames, and flips its quaternions' signs.
"""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from eval.robots.playground import RATE, Joystick, stock_policy
from mcg.stego import Key
from mcg.watching import UnreadError, Watcher, signal, train_watcher_from_recordings, watch

# A robot's masses, gains and friction are off by up to this share.
VARIATION = 0.15
# A capture's clock is off by up to this share.
CLOCK_ERROR = 0.002
# It loses this share of its frames.
LOST_FRAMES = 0.005
LEAD_SECONDS = 2  # A capture starts 1 to 2 s into its walk.
# The seeds of the robots that a watcher is trained on.
CALIBRATION = range(5)
# Each of them walks this long.
CALIBRATION_SECONDS = 240


class Setting(NamedTuple):
    """A robot, how it is signed, and how it is captured."""

    robot: str = "go1"
    deviation: float = 0.1
    cutoff: float = 0.0  # In Hz, of a first-order low-pass filter on the actions. 0 is none.
    capture_rate: float = 120.0
    noise: float = 1.0  # In mm, with 0.2 degrees for each.


def identifier(seed: int) -> bytes:
    """Return the 8 random bytes of a walk."""
    return np.random.default_rng([seed, 0]).bytes(8)


class Lab:
    """The walks, captures and watcher of one setting. Walks and watchers are kept in `cache`."""

    def __init__(self, checkout: Path, cache: Path, setting: Setting) -> None:
        self.setting, self._cache, self.key = setting, cache, key_of("signer")
        self._env = Joystick(checkout, setting.robot, VARIATION, steps=10**9)
        self._policy = stock_policy(checkout, setting.robot)

    def signal(self, seed: int, seconds: float, path: Path | None = None) -> np.ndarray:
        """Return the signal of a walk."""
        size = {"dimensions": self._env.model.nu, "steps": round((seconds + LEAD_SECONDS) * RATE)}
        # Calibration makes its signals twice, and only those without a key repeat.
        if seed in CALIBRATION:
            return signal(identifier(seed), path, **size, seed=seed)
        return signal(identifier(seed), path, **size, key=self.key)

    def walk(self, seed: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the trunk's pose at each physics step, and each reward, up to a fall."""
        robot, deviation, cutoff = self.setting[:3]
        path = self._cache / f"{robot}-{deviation}-{cutoff}-{seed}-{seconds}.npz"
        if not path.exists():
            observation, _ = self._env.reset(seed=seed)
            share, action = 1 - np.exp(-2 * np.pi * cutoff / RATE) if cutoff else 1.0, 0.0
            poses, rewards = [], []
            for noise in self.signal(seed, seconds):
                wanted = (self._policy(observation) + deviation * noise).clip(-1, 1)
                action = action + share * (wanted - action)
                observation, reward, has_fallen, _, _ = self._env.step(action)
                poses.append(self._env.poses.astype(np.float32))
                rewards.append(reward)
                if has_fallen:
                    break
            np.savez(path, poses=np.vstack(poses), rewards=rewards)
        with np.load(path) as stored:
            return stored["poses"], stored["rewards"]

    def capture(
        self, seed: int, walked: float, seconds: float | None = None, take: int = 0
    ) -> Path:
        """Write a TUM log of a walk of `walked` seconds, or of its first `seconds`.

        Each `take` has another start, clock and noise.
        """
        poses, _ = self.walk(seed, walked)
        rng, rate = np.random.default_rng([seed, 1 + take]), self.setting.capture_rate
        start, speed = LEAD_SECONDS - rng.random(), 1 + CLOCK_ERROR * rng.uniform(-1, 1)
        world = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)), rng.uniform(-10, 10, 3)
        stamps = np.arange(0, walked, 1 / rate)
        errors = self.setting.noise * rng.standard_normal((len(stamps), 6))
        signs, kept = rng.choice([-1, 1], (len(stamps), 1)), rng.random(len(stamps)) > LOST_FRAMES
        physics = np.arange(len(poses)) * self._env.model.opt.timestep
        true = np.column_stack([np.interp(start + speed * stamps, physics, x) for x in poses.T])
        places = world[0].apply(true[:, :3]) + world[1] + 1e-3 * errors[:, :3]
        turns = world[0] * Rotation.from_quat(true[:, 3:], scalar_first=True)
        turns = turns * Rotation.from_rotvec(0.2 * errors[:, 3:], degrees=True)
        rows = np.column_stack([1.7e9 + stamps, places, signs * turns.as_quat()])
        kept &= (stamps < (seconds or walked)) & (start + speed * stamps <= physics[-1])
        path = self._cache / f"capture-{seed if seed in CALIBRATION else 'test'}.tum"
        np.savetxt(path, rows[kept], "%.6f", header="timestamp tx ty tz qx qy qz qw")
        return path

    def recordings(self) -> list[tuple[Path, Path]]:
        """Write the log and the signal of each calibration walk."""
        pairs = []
        for seed in CALIBRATION:
            path = self._cache / f"signal-{seed}.csv"
            self.signal(seed, CALIBRATION_SECONDS, path)
            pairs.append((self.capture(seed, CALIBRATION_SECONDS), path))
        return pairs

    @cached_property
    def watcher(self) -> Watcher:
        """Trained on the calibration walks."""
        folder = self._cache / "-".join(map(str, ["watcher", *self.setting]))
        if not folder.exists():
            train_watcher_from_recordings(self.recordings(), folder, rate=RATE)
        return Watcher.load(folder)

    def read(self, log: Path, key: Key | None = None) -> bytes | str | None:
        """Return the message of a log, if one is read."""
        try:
            return watch(self.watcher, log, key=key or self.key).message
        except UnreadError:
            return None

    def mean_reward(self, seeds: range, seconds: float) -> tuple[float, int]:
        """Return the reward a step, which is 0 after a fall, and how many robots fell."""
        rewards = [self.walk(seed, seconds)[1] for seed in seeds]
        steps = round((seconds + LEAD_SECONDS) * RATE)
        falls = sum(len(each) < steps for each in rewards)
        return float(np.mean([each.sum() for each in rewards])) / steps, falls


def key_of(name: str) -> Key:
    """Return a key that is the same in each run."""
    return Key(hashlib.sha256(name.encode()).digest())
