"""Stable-Baselines3 agents. They need the extra ``sb3``."""
