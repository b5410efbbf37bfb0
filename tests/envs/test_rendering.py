import gymnasium as gym
import numpy as np


def frame(mode, queue):
    env = gym.make("DelayPower-v0", link={"arrivals": [0, 1]}, replay=[0.5, 10], render_mode=mode)
    env.reset(seed=0, options={"queue": queue})
    env.step(2)
    return env, env.render()


def test_text_shows_the_queue_the_gains_and_the_rate():
    assert frame("ansi", 5)[1] == "queue [####      ] 4/10\ngain  _#  now 10\nsent  2   last 2\n"


def test_a_longer_queue_is_drawn_taller():
    short, long = ((frame("rgb_array", queue)[1] == (230, 159, 0)).all(axis=2).sum() for queue in (3, 9))
    assert long > 2 * short > 0


def test_the_window_shows_the_image():
    import pygame

    env, returned = frame("human", 5)
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    env.close()
    assert returned is None and np.array_equal(shown, frame("rgb_array", 5)[1])
