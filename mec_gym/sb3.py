"""The environments for Stable-Baselines3. Needs the extra ``sb3``."""

from mec_gym.envs.sb3 import MecDeviceVecEnv, MecVecEnv

__all__ = ["MecDeviceVecEnv", "MecVecEnv"]
