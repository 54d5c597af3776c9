"""Agents for mec-gym's environments, and a lower bound on the cost of any policy."""

from mec_agents._agent import Agent
from mec_agents._bound import Bound, lower_bound
from mec_agents._device_solver import NoBoundError
from mec_agents._registry import AGENTS, load, make

__all__ = ["AGENTS", "Agent", "Bound", "NoBoundError", "load", "lower_bound", "make"]
