"""The paper's model, as the rest of the project sees it."""

from mec_gym.core.model import Model
from mec_gym.queues.config import MecConfig
from mec_gym.queues.plans import FORMS
from mec_gym.queues.scene import QueueScene
from mec_gym.queues.simulator import QueueSimulator
from mec_gym.queues.spaces import describe, to_default

MODEL = Model(
    name="queues",
    config=MecConfig,
    scenarios={
        "paper": {},
        "handset": {
            "task_cycles": 2.5e8,
            "device_max_hz": 1.5e9,
            "task_bits": 5e5,
            "noise_dbw": -144.0,
            "device_energy_weight": 64.0,
            "server_energy_weight": 6.4,
        },
    },
    shape_fields=("num_devices", "slots_per_block", "per_slot_rates"),
    action_forms=FORMS,
    describe=describe,
    to_default=to_default,
    simulator=QueueSimulator,
    scene=QueueScene,
)
