"""Robotics, by MuJoCo: a leg on a boom, whose hip and knee follow sine waves. Its contacts make the outputs rough."""

import functools

import mujoco
import numpy as np
from mujoco import rollout

import mfosemo_jax as mf

_STEPS, _SECONDS = (300, 2400), 3.0
_ROBOT = """<mujoco>
  <option integrator="implicitfast" timestep="{step}"/>
  <default><geom type="capsule" size="0.03" contype="1" conaffinity="0"/></default>
  <worldbody>
    <geom type="plane" size="0 0 1" conaffinity="1"/>
    <body pos="0 0 0.54">
      <joint type="slide" axis="1 0 0" damping="1"/><joint type="slide" axis="0 0 1"/>
      <geom type="sphere" size="0.08" mass="3"/>
      <body>
        <joint name="hip" axis="0 1 0" armature="0.01"/><geom fromto="0 0 0 0 0 -0.25" mass="0.5"/>
        <body pos="0 0 -0.25">
          <joint name="knee" axis="0 1 0" armature="0.01"/><geom fromto="0 0 0 0 0 -0.25" mass="0.3"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name="hip" joint="hip" kp="40" kv="1"/><position name="knee" joint="knee" kp="40" kv="1"/>
  </actuator>
  <sensor><actuatorfrc actuator="hip"/><actuatorfrc actuator="knee"/></sensor>
</mujoco>"""

# The frequency is in hertz, and the rest in radians.
INPUTS = {
    "frequency": (1, 4),
    "hip_swing": (0, 0.8),
    "knee_swing": (0, 0.8),
    "phase": (0, 2 * np.pi),
    "hip_mean": (-0.8, 0.2),
    "knee_mean": (0.2, 1.4),
}
OUTPUTS = (mf.Objective("speed", _STEPS, maximize=True), mf.Objective("torque", _STEPS))


@functools.cache
def _model(level: int) -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(_ROBOT.format(step=_SECONDS / _STEPS[level]))


def run(
    level: int, frequency: float, hip: float, knee: float, phase: float, hip_mean: float, knee_mean: float
) -> tuple[float, float]:
    """The mean forward speed (m/s) and the motors' root mean square torque (N m), over three seconds from rest."""
    model, time = _model(level), np.arange(_STEPS[level]) * _SECONDS / _STEPS[level]
    angle, ramp = 2 * np.pi * frequency * time, np.minimum(time / 0.3, 1)
    targets = np.column_stack([hip_mean + hip * np.sin(angle), knee_mean + knee * np.sin(angle + phase)])
    start = np.zeros(mujoco.mj_stateSize(model, mujoco.mjtState.mjSTATE_FULLPHYSICS))
    states, torques = rollout.rollout(model, mujoco.MjData(model), start, ramp[:, None] * targets)
    return states[0, -1, 1] / _SECONDS, np.sqrt(np.mean(torques**2))  # a state starts with the time
