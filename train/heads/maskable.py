"""The same for MaskablePPO. A zip's algorithm is told by this module's name."""

from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

from delaypower.train.heads.ppo import Shaped


class MaskableWorthPolicy(Shaped, MaskableActorCriticPolicy):
    pass
