"""Cells that serve several users in a slot, or whose users are radios."""

import json
from pathlib import Path

import delaypower as dp

BLOCKS = {each["name"]: each for each in json.loads(Path(__file__).with_name("blocks.json").read_text())}
PLAIN = dp.Link(arrivals=[0.6, 0.3, 0.1], buffer=3, max_rate=2, overflow="drop", drop_penalty=3)
RADIO = dp.Link(
    **{key: value for key, value in BLOCKS["two radios"]["link"]["users"][0].items() if key != "count"}
)
TRIO = dp.Cell(users=[PLAIN] * 3, blocks=2)
# The equal users are apart, since the model handles equal users together.
MIXED = dp.Cell(
    users=[RADIO, "urllc", PLAIN.replace(error_rate=0.2, peak_power=2), RADIO, "voice"],
    weights=[1, 2, 0.5, 3, 1],
    blocks=3,
)
