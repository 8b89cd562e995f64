"""MuJoCo Playground's walking robots as Gymnasium environments, in plain MuJoCo.

The models and the stock policies are read from a checkout of google-deepmind/mujoco_playground.
Observations are laid out as its `experimental/sim2sim` scripts give them to the ONNX policies. The
sensor noise, the commands and the reward's two tracking terms follow its joystick tasks.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np

RATE = 50
"""Control steps a second."""

_ACTION_SCALE = 0.5  # Radians of a joint's target for each unit of action.
# The commanded velocity changes after this many steps.
_COMMAND_STEPS = 5 * RATE
# The frequency of the gait's phase, which the humanoids observe.
_GAIT_HZ = 1.5
# The size of the noise in each kind of observation.
_SENSOR_NOISE = {"velocity": 0.1, "gyro": 0.2, "gravity": 0.05, "angles": 0.03, "speeds": 1.5}


class _Model(NamedTuple):
    folder: str
    keyframe: int
    timestep: float  # Seconds.
    commands: tuple[float, float, float]  # The most m/s forward, m/s sideways and rad/s of yaw.
    tracking_sigma: float
    yaw_weight: float
    biped: bool = True
    imu: str = "imu"
    sensor_suffix: str = ""


# The robots, by name.
ROBOTS = {
    "go1": _Model("go1", 0, 0.004, (1.5, 0.8, 1.2), 0.25, 0.5, biped=False),
    "bh": _Model("berkeley_humanoid", 0, 0.002, (1.0, 1.0, 1.0), 0.5, 0.5),
    "g1": _Model("g1", 1, 0.002, (1.0, 0.5, 1.0), 0.25, 0.75, True, "imu_in_pelvis", "_pelvis"),
}
"""Unitree's Go1 quadruped, the Berkeley Humanoid, and Unitree's G1 humanoid."""


def policy_path(checkout: Path | str, robot: str = "go1") -> Path:
    """Return the ONNX file of a robot's stock policy."""
    return Path(checkout, "mujoco_playground/experimental/sim2sim/onnx", f"{robot}_policy.onnx")


def stock_policy(checkout: Path | str, robot: str = "go1") -> Callable[[np.ndarray], np.ndarray]:
    """Return a robot's stock policy, as a function from an observation to an action."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(policy_path(checkout, robot), options)
    return lambda observation: session.run(None, {"obs": observation[None]})[0][0]


class Joystick(gym.Env):
    """A robot on flat ground follows a velocity command, which changes every 5 s.

    The reward is the velocity tracking, from 0 to 1 a step. An episode ends if the robot falls.

    Args:
        checkout: Of MuJoCo Playground.
        robot: A key of `ROBOTS`.
        variation: Each reset draws another robot, whose masses, gains and friction are off by up
            to this share.
        sensor_noise: As a share of the noise that the policy was trained with.
        steps: An episode is truncated after so many.

    Attributes:
        poses: The trunk's pose at each physics step of the last control step, shape (substeps, 7):
            the position in metres, and a quaternion with w first.
    """

    def __init__(
        self,
        checkout: Path | str,
        robot: str = "go1",
        variation: float = 0.0,
        sensor_noise: float = 1.0,
        steps: int = 1000,
    ) -> None:
        self._robot, self._variation = ROBOTS[robot], variation
        self._sensor_noise, self._steps = sensor_noise, steps
        self.model = _without_meshes(checkout, self._robot)
        self.data = mujoco.MjData(self.model)
        self._nominal = [array.copy() for array in self._varied()]
        self._rest = self.model.key_qpos[self._robot.keyframe, 7:]
        self._velocity, self._gyro = (
            self.data.sensor(name + self._robot.sensor_suffix).data
            for name in ("local_linvel", "gyro")
        )
        self._up = self.data.site(self._robot.imu).xmat[6:]  # In the trunk's frame.
        self.poses = np.zeros((round(1 / RATE / self._robot.timestep), 7))
        size = 12 + 3 * self.model.nu + 4 * self._robot.biped
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.model.nu,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        """Stand a robot at the origin."""
        super().reset(seed=seed)
        masses, gains, friction = (
            1 + self._variation * self.np_random.uniform(-1, 1, (count, 1))
            for count in (self.model.nbody, self.model.nu, 1)
        )
        factors = masses[:, 0], masses, gains, gains, friction, friction
        for array, nominal, factor in zip(self._varied(), self._nominal, factors, strict=True):
            array[:] = nominal * factor
        mujoco.mj_setConst(self.model, self.data)
        mujoco.mj_resetDataKeyframe(self.model, self.data, self._robot.keyframe)
        mujoco.mj_forward(self.model, self.data)
        self._step, self._action = 0, np.zeros(self.model.nu)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        """Hold the joints' targets for one control step."""
        self._action = np.array(action, np.float64)
        self.data.ctrl[:] = self._rest + _ACTION_SCALE * self._action
        for pose in self.poses:
            pose[:] = self.data.qpos[:7]
            mujoco.mj_step(self.model, self.data)
        self._step += 1
        errors = (self._command - [*self._velocity[:2], self._gyro[2]]) ** 2
        linear, yaw = np.exp(-np.array([errors[:2].sum(), errors[2]]) / self._robot.tracking_sigma)
        reward = (linear + self._robot.yaw_weight * yaw) / (1 + self._robot.yaw_weight)
        return self._observe(), float(reward), bool(self._up[2] < 0), self._step >= self._steps, {}

    def _varied(self) -> list[np.ndarray]:
        model = self.model
        gains = [model.actuator_gainprm, model.actuator_biasprm]
        friction = [model.geom_friction[:, :1], model.pair_friction[:, :2]]
        return [model.body_mass, model.body_inertia, *gains, *friction]

    def _observe(self) -> np.ndarray:
        rng = self.np_random
        if self._step % _COMMAND_STEPS == 0:
            # As in Go1's training, a command often leaves an axis at rest.
            moving = rng.random(3) < (0.9, 0.25, 0.5)
            self._command = rng.uniform(-1, 1, 3) * self._robot.commands * moving
        exact = self._velocity, self._gyro, -self._up, self.data.qpos[7:] - self._rest
        sensed = [
            values + self._sensor_noise * noise * rng.uniform(-1, 1, len(values))
            for values, noise in zip(
                (*exact, self.data.qvel[6:]), _SENSOR_NOISE.values(), strict=True
            )
        ]
        if not self._robot.biped:
            return np.concatenate([*sensed, self._action, self._command], dtype=np.float32)
        phases = 2 * np.pi * (_GAIT_HZ * self._step / RATE + np.array([0, 0.5]))
        gait = np.cos(phases), np.sin(phases)
        parts = [*sensed[:3], self._command, *sensed[3:], self._action, *gait]
        return np.concatenate(parts, dtype=np.float32)


def _without_meshes(checkout: Path | str, robot: _Model) -> mujoco.MjModel:
    """Compile a robot's scene. Its meshes are only drawn, and are in another repository."""
    folder = Path(checkout, "mujoco_playground/_src/locomotion", robot.folder, "xmls")
    spec = mujoco.MjSpec.from_file(str(folder / "scene_mjx_feetonly_flat_terrain.xml"))
    drawn = [geom for geom in spec.geoms if geom.type == mujoco.mjtGeom.mjGEOM_MESH]
    for element in (*drawn, *spec.meshes):
        spec.delete(element)
    spec.option.timestep = robot.timestep
    return spec.compile()
