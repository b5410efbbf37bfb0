"""The Gymnasium environments. Start with `env.py`, and find the rules of a slot in `model/dynamics.py`.

The words that recur in this folder:

- A **slot** is one time step. A **link** is one transmitter with its queue; a **cell** is several **users**,
  each a link, that share a transmitter. A **system** is either.
- The **gain** is the channel's power gain: the higher, the cheaper it is to send. A **rate** is a number of
  packets sent in a slot, together as one **block**.
- A **request** is the action as the agent gave it, before it is clipped to what is feasible.
- A **state** is the discrete part of an observation, without the gain. It holds the queue, the packets' ages,
  the **phase** (the state of the arrival process) and the **mode** (awake or asleep).
- A **band** is a range of gains, and a state of a Markov channel. A **law** is a probability distribution,
  and an **atom** is a gain that has a probability above 0.
- A **copy** is one sub-environment of a vector environment.
"""
