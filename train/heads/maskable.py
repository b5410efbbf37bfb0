"""The same for MaskablePPO."""

from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

from delaypower.train.heads.ppo import Shaped


class MaskableMarginalValuePolicy(Shaped, MaskableActorCriticPolicy):
    pass
