"""The queue, the recent gains and the rates sent: as text, as an image, or in a window."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from delaypower.envs.model.link import Link

WIDTH, HEIGHT, LEFT, RIGHT = 640, 400, 16, 624
INK, FAINT, BLUE, ORANGE, GREEN = "#222222", "#e8e8e8", "#0072b2", "#e69f00", "#009e73"
TEXT_CELLS = 20
SHOWN_RANGE = 1e5  # of the gains of real fading, which has no deepest fade
LEVELS = "_.:-=+*#"


@dataclass(frozen=True)
class Scene:
    link: Link
    low: float
    high: float
    queue: int
    gain: float
    history: Sequence[tuple[int, float, int]]  # queue, gain and rate of the slots played
    shown_slots: int
    details: str  # of the state, besides its queue
    block: str  # the last slot's power level and fate, on a link that has levels

    @classmethod
    def of(cls, user: Any, shown_slots: int) -> "Scene":
        """From a `LoggedTransmitter`."""
        states, packets = user.dynamics.states, user.dynamics.actions.packets
        played = user.log.rows
        history = [(states.queue[state], gain, packets[action]) for state, gain, action, *_ in played]
        now = user.row.queue, user.gain, history, shown_slots, states.details(user.row.state)
        block = ""
        if user.dynamics.link.powers and history and history[-1][2]:
            _, _, action, delivered, *_ = played[-1]
            power = user.dynamics.link.powers[user.dynamics.actions.levels[action]]
            block = f" at power {power:g}" + ", failed" * (not delivered)
        link, low = user.dynamics.link, user.draws.low
        return cls(
            link,
            max(low, user.draws.high / SHOWN_RANGE) if link.channel.is_real else low,
            user.draws.high,
            *now,
            block,
        )

    def text(self) -> str:
        cells = min(self.link.buffer, TEXT_CELLS)
        bar = "#" * math.ceil(cells * self.queue / self.link.buffer)
        gains = "".join(LEVELS[round(self._level(gain) * (len(LEVELS) - 1))] for gain in self._gains())
        rates = "".join(str(sent) if sent < 10 else "+" for _, _, sent in self.history)
        return (
            f"queue [{bar:<{cells}}] {self.queue}/{self.link.buffer}{self._details()}\n"
            f"gain  {gains}  {'report' if self._is_late else 'now'} {self.gain:.3g}\n"
            f"sent  {rates}   last {self._last_sent()}{self.block}\n"
        )

    def image(self) -> np.ndarray:
        image = Image.new("RGB", (WIDTH, HEIGHT), "white")
        draw, link = ImageDraw.Draw(image), self.link
        queues = [*(queue for queue, _, _ in self.history), self.queue]
        panels = (
            (
                f"Queue: {self.queue} of {link.buffer}{self._details()}",
                [queue / link.buffer for queue in queues],
                ORANGE,
            ),
            (
                f"{'True gains, then the report' if self._is_late else 'Gain'}: {self.gain:.3g} (log scale)",
                [0.05 + 0.95 * self._level(g) for g in self._gains()],
                BLUE,
            ),
            (
                f"Sent: {self._last_sent()} of {link.max_rate}{self.block}",
                [s / link.max_rate for *_, s in self.history],
                GREEN,
            ),
        )
        width = (RIGHT - LEFT) / (self.shown_slots + 1)
        first = self.shown_slots - len(self.history)
        for row, (title, heights, colour) in enumerate(panels):
            top, bottom = 34 + 130 * row, 130 * (row + 1)
            draw.text((LEFT, top - 24), title, INK, _font())
            draw.rectangle((LEFT, top, RIGHT, bottom), FAINT)
            for slot, height in enumerate(heights, first):
                if height > 0:
                    left = LEFT + slot * width
                    box = (left + 1, bottom - height * (bottom - top), left + width - 2, bottom)
                    draw.rectangle(box, colour, INK if slot == self.shown_slots else None, width=2)
        draw.text((RIGHT, 10), "now", INK, _font(), anchor="ra")
        return np.array(image)

    @property
    def _is_late(self) -> bool:
        return self.link.channel.is_real and self.link.csi is not None

    def _details(self) -> str:
        return f" ({textwrap.shorten(self.details, 48, placeholder=' ...')})" if self.details else ""

    def _gains(self) -> list[float]:
        return [*(gain for _, gain, _ in self.history), self.gain]

    def _last_sent(self) -> str:
        return str(self.history[-1][2]) if self.history else "-"

    def _level(self, gain: float) -> float:
        gain = max(gain, self.low)  # it may be off
        return math.log(gain / self.low) / math.log(self.high / self.low) if self.high > self.low else 1.0


@dataclass(frozen=True)
class CellScene:
    """A row for each user: its queue, its gain, and what it sent in the recent slots."""

    users: Sequence[Scene]

    def text(self) -> str:
        return "".join(f"user {index}\n{user.text()}" for index, user in enumerate(self.users))

    def image(self) -> np.ndarray:
        image = Image.new("RGB", (WIDTH, 16 * (3 + 2 * len(self.users))), "white")
        draw = ImageDraw.Draw(image)
        for left, title in (
            (LEFT, "User"),
            (70, "Queue"),
            (200, "Gain (log)"),
            (330, "Sent in recent slots"),
        ):
            draw.text((left, 10), title, INK, _font())
        for index, user in enumerate(self.users):
            top, bottom = 40 + 32 * index, 64 + 32 * index
            draw.text((LEFT, top + 2), str(index), INK, _font())
            bars = (
                (70, user.queue / user.link.buffer, ORANGE),
                (200, 0.05 + 0.95 * user._level(user.gain), BLUE),
            )
            for left, share, colour in bars:
                draw.rectangle((left, top, left + 120, bottom), FAINT)
                if share:
                    draw.rectangle((left, top, left + 120 * share, bottom), colour)
            draw.rectangle((330, top, RIGHT, bottom), FAINT)
            width = (RIGHT - 330) / user.shown_slots
            for slot, (*_, sent) in enumerate(user.history, user.shown_slots - len(user.history)):
                if sent:
                    left, height = round(330 + slot * width), (bottom - top) * sent / user.link.max_rate
                    draw.rectangle((left, bottom - height, left + width - 2, bottom), GREEN)
        return np.array(image)


class Window:
    def __init__(self, frames_a_second: Any, shape: tuple[int, ...]) -> None:
        import pygame

        self._pygame, self._frames_a_second = pygame, frames_a_second
        pygame.display.init()
        pygame.display.set_caption("DelayPower")
        self._screen, self._clock = pygame.display.set_mode(shape[1::-1]), pygame.time.Clock()

    def show(self, image: np.ndarray) -> None:
        self._screen.blit(self._pygame.surfarray.make_surface(image.swapaxes(0, 1)), (0, 0))
        self._pygame.event.pump()
        self._pygame.display.flip()
        self._clock.tick(self._frames_a_second)

    def close(self) -> None:
        self._pygame.display.quit()


@cache
def _font() -> Any:
    return ImageFont.load_default(17)
