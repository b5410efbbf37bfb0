"""Marks for tests that meet one of our warnings on the way. Each warning is asserted by a test of its own."""

import pytest


def _allowing(message):
    return pytest.mark.filterwarnings(f"ignore:.*{message}")


CHEAP_DROPS = _allowing("losing a packet costs less than sending it")
COARSE_BANDS = _allowing("its bands are too coarse")
IDLE_PENALTY = _allowing("it has no effect, since nothing is dropped")
IDLE_ROOM = _allowing("keeps room for")
OTHER_LAM = _allowing("the policy was made for lam")
SHORT_RUN = _allowing("the run is too short")
UNSETTLED = _allowing("the queue had not settled")
