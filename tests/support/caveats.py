"""What a call notes."""

from unittest.mock import patch

from delaypower.baselines.solving.caveats import note_once
from delaypower.common.notices import LOGGER


def notes_of(call, *arguments, **keywords):
    """All that the call notes, even what an earlier call has."""
    note_once.cache_clear()
    with patch.object(LOGGER, "warning") as noted:
        call(*arguments, **keywords)
    return " ".join(each.args[0] for each in noted.call_args_list)
