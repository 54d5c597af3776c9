"""The deep agents of the split model. Their defaults come from ``mec-gym tune``."""

from mec_agents.deep.dqn import DqnAgent
from mec_agents.deep.ppo import PpoAgent
from mec_agents.deep.sac import SacAgent


class Ppo(PpoAgent):
    name = "ppo"
    samples = 500_000
    defaults = {"episode_blocks": 200}


class Sac(SacAgent):
    name = "sac"
    form, samples = "continuous", 200_000
    defaults = {"episode_blocks": 200}


class Ippo(PpoAgent):
    name = "ippo"
    shared, samples = True, 2_000_000
    defaults = {"episode_blocks": 200}


class Dqn(DqnAgent):
    name = "dqn"
    samples = 2_000_000
    defaults = {"episode_blocks": 200}
